"""The convergence layer adapter for TCPCLv4."""

import asyncio
import logging
import random
import socket
import ssl
import time
from collections import Counter
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from typing import NamedTuple

from pdtn_agent.bpv7 import eids
from pdtn_agent.bpv7.cbor import MalformedError
from pdtn_agent.device.clock import Clock
from pdtn_agent.device.config import AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE, TCPCL, Address, Config, peers_by
from pdtn_agent.device.directory import Directory
from pdtn_agent.device.introductions import Introductions
from pdtn_agent.device.links.convergence_layer import Done, LinkSession, OnBundle, OnSession
from pdtn_agent.device.links.sockets import called, plain_ip, problem_of
from pdtn_agent.device.links.timing import LinkTiming
from pdtn_agent.protocol.forwarding import Reply
from pdtn_agent.speed import Speed
from pdtn_agent.tcpcl.handshake import Handshake, RefusedError, tls_context
from pdtn_agent.tcpcl.messages import SEGMENT_MRU, Refusal, SessInit, TermReason
from pdtn_agent.tcpcl.metered import MeteredSocket
from pdtn_agent.tcpcl.session import SettleTransfer, TcpclSession
from pdtn_core.errors import InputError

_log = logging.getLogger(__name__)
_FAILURES = (OSError, EOFError, MalformedError)
# A link may be slower than anyone has said. So each handshake that times out doubles our patience with the next, this
# many times and then from the start again, and a caller who has begun to speak gets the longest patience at once.
_DOUBLINGS = 4
# Beside the quick attempts to connect, one waits this many times our patience, for a round trip that nobody declared.
_PATIENT_DIAL = 3
# Calls that cross are both left to finish if they take less than this.
_CROSSING_S = 1.0
# Between the node's replies and TCPCL's reasons for refusing a transfer. None is an acknowledgement.
_REFUSALS = {Reply.YES: None, Reply.DONE: None, Reply.NO: Refusal.NOT_ACCEPTABLE}
_REPLIES: dict[int | None, Reply] = {
    None: Reply.YES,
    Refusal.COMPLETED: Reply.DONE,
    Refusal.NOT_ACCEPTABLE: Reply.NO,
    Refusal.EXTENSION_FAILURE: Reply.NO,
}


class Credentials(NamedTuple):
    client: ssl.SSLContext
    server: ssl.SSLContext


def credentials_in(folder: Path) -> Credentials:
    files = folder / AUTHORITY_FILE, folder / CERTIFICATE_FILE, folder / KEY_FILE
    try:
        return Credentials(tls_context(*files, is_server=False), tls_context(*files, is_server=True))
    except OSError as error:
        raise InputError(f"cannot use {', '.join(path.name for path in files)} in {folder}: {error}") from None


def _handshake_of(
    credentials: Credentials, config: Config, directory: Directory, introductions: Introductions, timing: LinkTiming
) -> Handshake:
    own = SessInit(round(config.keepalive), SEGMENT_MRU, int(config.largest_bundle), directory.own_id)
    plain = frozenset(eids.canonical(member.eid) for member in config.nodes.values() if not member.tls)
    foreign = frozenset(eids.canonical(member.eid) for member in config.nodes.values() if member.foreign)
    names = directory.names
    return Handshake(
        own, *credentials, names, plain, foreign, introductions.own, lambda node_id: timing.timers_for(names[node_id])
    )


def _ip_of(host: str) -> IPv4Address | IPv6Address | None:
    try:
        return plain_ip(host)
    except ValueError:
        return None


def _is_loopback(host: str) -> bool:
    return (ip := _ip_of(host)) is not None and ip.is_loopback


def _distinct(host: str) -> object:
    """The host's address, or None where that does not tell one neighbour from another: for a name, or on loopback."""
    return None if _is_loopback(host) else _ip_of(host)


class _TcpclLink:
    """A TCPCL session as a `LinkSession`."""

    can_send = True

    def __init__(self, session: TcpclSession) -> None:
        self.session = session
        self.max_bundle_bytes = session.peer.transfer_mru
        self.is_secure = session.is_secure
        self.began_at = session.began_at

    @property
    def heard_at(self) -> float:
        return self.session.heard_at

    @property
    def speed(self) -> Speed:
        return self.session.speed

    def send(self, bundle: bytes, done: Done) -> None:
        self.session.send(bundle, lambda refusal: done(_REPLIES.get(refusal, Reply.LATER)))

    def await_reply(self, is_awaited: bool) -> None:
        self.session.await_reply(is_awaited)


class TcpclAdapter:
    """Calls the neighbours that have an address, answers calls, and keeps a session with each, whoever called first.

    With one of our own agents there is at most one session. A foreign node may keep one each way, and we then send
    on the one that we made. No session is reported before its handshake has identified the peer.
    """

    def __init__(
        self,
        credentials: Credentials,
        config: Config,
        directory: Directory,
        clock: Clock,
        on_session: OnSession,
        on_bundle: OnBundle,
        introductions: Introductions,
        timing: LinkTiming,
    ) -> None:
        #: Why the last attempt with a peer failed. Callers of unknown name are under None.
        self.problems: dict[str | None, str] = {}
        self.refused_peers = 0
        self._refused_transfers = 0
        self._config = config
        self._directory = directory
        self._on_session, self._on_bundle = on_session, on_bundle
        self._introductions = introductions
        self._handshake = _handshake_of(credentials, config, directory, introductions, timing)
        self._clock, self._timing = clock, timing
        # By peer and by whether we called. A foreign node may well keep one session each way.
        self._sessions: dict[tuple[str, bool], _TcpclLink] = {}
        # Our attempts to connect, by peer and by whether it is the patient one.
        self._dialling: dict[tuple[str, bool], asyncio.Task[None]] = {}
        # The handshakes under way, each with the host at its other end: ours by peer, and those of callers.
        self._calling: dict[str, tuple[asyncio.Task[None], object]] = {}
        self._answering: dict[MeteredSocket, object] = {}
        self._timeouts = Counter[str]()
        self._tasks = asyncio.TaskGroup()

    @property
    def refused_transfers(self) -> int:
        return self._refused_transfers + sum(link.session.refused for link in self._sessions.values())

    def session_with(self, name: str) -> LinkSession | None:
        return self._sessions.get((name, True)) or self._sessions.get((name, False))

    def end_all(self, why: str) -> None:
        for key in list(self._sessions):
            self._drop(key, why)

    async def run(self) -> None:
        """Until cancelled."""
        listed = peers_by(self._config, TCPCL)
        async with self._tasks:
            while True:
                for name, address in listed.items():
                    self.call(name, address)
                await asyncio.sleep(self._clock.real_s(self._config.probe) * random.uniform(0.75, 1.25))

    def call(self, name: str, address: Address) -> None:
        """Does nothing if there is a session already, or a call under way."""
        is_callable = name != self._config.name and self._config.nodes[name].layer == TCPCL
        if is_callable:
            self._start_dialling(name, address, is_patient=False)

    def _start_dialling(self, name: str, address: Address, is_patient: bool) -> None:
        if (name, is_patient) in self._dialling or name in self._calling or self.session_with(name):
            return
        if not self._is_being_called_from(address.host):
            task = self._dialling[name, is_patient] = self._tasks.create_task(self._dial(name, address, is_patient))
            task.add_done_callback(lambda _: self._dialling.pop((name, is_patient)))

    def _stop_dialling(self, name: str) -> None:
        for is_patient in (False, True):
            if (task := self._dialling.get((name, is_patient))) and task is not asyncio.current_task():
                task.cancel()

    async def _dial(self, name: str, address: Address, is_patient: bool) -> None:
        timing, called_at = self._timing, time.monotonic()
        needed_s = _PATIENT_DIAL * timing.patience_s(name) if is_patient else timing.connect_s(name)
        try:
            connection = await called(address, self._config, self._clock, needed_s=needed_s)
        except OSError as error:
            self._note_failure(name, address, error)
            # On loopback a connect takes no time, so waiting longer is of no use there.
            if isinstance(error, TimeoutError) and not is_patient and not _is_loopback(address.host):
                self._start_dialling(name, address, is_patient=True)
            return
        self._stop_dialling(name)
        task = self._tasks.create_task(self._call(name, address, MeteredSocket(connection), called_at))
        self._calling[name] = task, _distinct(address.host)
        task.add_done_callback(lambda _: self._calling.pop(name))

    async def _call(self, name: str, address: Address, connection: MeteredSocket, called_at: float) -> None:
        usual_s = self._timing.patience_s(name)
        patience_s = usual_s * 2 ** (self._timeouts[name] % (_DOUBLINGS + 1))
        try:
            async with connection.while_heard(patience_s, patience_s, usual_s * 2**_DOUBLINGS):
                session = await self._handshake.make(connection, eids.canonical(self._config.nodes[name].eid))
        except _FAILURES as error:
            self._timeouts[name] += isinstance(error, TimeoutError)
            self._note_failure(name, address, error)
        else:
            self._adopt(session, called_at)

    async def answer(self, accepted: socket.socket, address: Address) -> None:
        """Take a call. It returns when the handshake is over."""
        connection, usual_s = MeteredSocket(accepted), self._timing.patience_s()
        host = self._answering[connection] = _distinct(address.host)
        giving_way = asyncio.get_running_loop().call_later(self._clock.real_s(_CROSSING_S), self._give_way_to, host)
        try:
            async with connection.while_heard(usual_s, *[usual_s * 2**_DOUBLINGS] * 2):
                session = await self._handshake.make(connection)
        except _FAILURES as error:
            # A neighbour that has given way to our own call has just hung up.
            if not (isinstance(error, EOFError | ConnectionResetError) and self._calls_to(host)):
                self._note_failure(None, address, error)
        else:
            self._adopt(session, connection.began_at)
        finally:
            giving_way.cancel()
            del self._answering[connection]

    def _is_being_called_from(self, host: str) -> bool:
        """Whether a handshake from there is making progress. A second one would halve its share of a slow link."""
        if not self._answering or (ip := _distinct(host)) is None:
            return False
        since = time.monotonic() - self._timing.patience_s()
        return any(ip == own and each.heard_bytes and each.heard_at > since for each, own in self._answering.items())

    def _calls_to(self, host: object) -> dict[str, asyncio.Task[None]]:
        return {name: task for name, (task, own) in self._calling.items() if host is not None and own == host}

    def _give_way_to(self, host: object) -> None:
        """Both have called at once, and it takes long. Give up our call now if `_adopt` would not keep it."""
        for name, task in self._calls_to(host).items():
            if not self._config.nodes[name].foreign and self._config.nodes[name].eid < self._directory.own_id:
                task.cancel()

    def _note_failure(self, name: str | None, address: Address, error: Exception) -> None:
        problem = problem_of(error)
        is_refusal = name is None or isinstance(error, RefusedError | MalformedError | ssl.SSLError)
        self.refused_peers += is_refusal
        if is_refusal and self.problems.get(name) != problem:
            _log.warning("no session with %s at %s: %s", repr(name) if name else "a caller", address.host, problem)
        self.problems[name] = problem

    def _adopt(self, session: TcpclSession, called_at: float) -> None:
        name = self._directory.names[session.peer.node_id]
        is_ours = not self._config.nodes[name].foreign
        if is_ours and (refusal := self._introductions.hear(name, session.peer.introduction, called_at)):
            session.end(refusal, TermReason.VERSION_MISMATCH)
            self.refused_peers += 1
            self.problems[name] = refusal
            return
        key, crossing = (name, session.is_active), (name, not session.is_active)
        if crossing in self._sessions and is_ours:
            # Both called at once. Both keep the call of the lesser ID.
            if session.is_active != (self._directory.own_id < self._config.nodes[name].eid):
                session.end("there is a session already", TermReason.BUSY)
                return
            self._drop(crossing, "both sides called")
        if key in self._sessions:
            self._drop(key, "it called again")
        self._stop_dialling(name)
        self._timeouts.pop(name, None)
        self._timing.note_measured(name, session.first_speed)
        self._sessions[key] = link = _TcpclLink(session)
        self.problems.pop(name, None)
        _log.info("in contact with %r%s", name, "" if session.is_secure else ", without TLS")
        self._on_session(name, self.session_with(name))
        self._tasks.create_task(self._keep(key, link))

    async def _keep(self, key: tuple[str, bool], link: _TcpclLink) -> None:
        def on_bundle(data: bytes, settle: SettleTransfer) -> None:
            self._on_bundle(key[0], data, lambda reply: settle(_REFUSALS.get(reply, Refusal.NO_RESOURCES)))

        try:
            await link.session.run(on_bundle)
        finally:
            if self._sessions.get(key) is link:
                self._drop(key, "this agent stops")

    def _drop(self, key: tuple[str, bool], why: str) -> None:
        name, session = key[0], self._sessions.pop(key).session
        session.end(why)
        self._refused_transfers += session.refused
        self.problems[name] = session.ending or why
        _log.info("the session with %r has ended: %s", name, session.ending)
        self._on_session(name, self.session_with(name))
