"""Between the node and its real contacts: what arrives goes to `Node.exchange`, and what that says goes out."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from pdtn_agent.bpv7 import bundles
from pdtn_agent.bpv7.bundles import WireBundle
from pdtn_agent.bpv7.cbor import MalformedError
from pdtn_agent.device.app.fates import Fates
from pdtn_agent.device.clock import Clock
from pdtn_agent.device.config import Config
from pdtn_agent.device.contact_log import ContactLog
from pdtn_agent.device.directory import Directory
from pdtn_agent.device.links import pieces
from pdtn_agent.device.links.convergence_layer import Done, LinkSession
from pdtn_agent.device.links.courier import Progress
from pdtn_agent.device.links.peer_link import EMPTY_HELLO, PeerLink, inflated
from pdtn_agent.device.links.routing_transport import RoutingTransport
from pdtn_agent.device.translation import DeletedError, StoredCopy, arrived
from pdtn_agent.node import Node
from pdtn_agent.protocol.commands import MessageBatch
from pdtn_agent.protocol.forwarding import ContactMessage, Data, Hello, Offer, Receipt, Reply, Verdict
from pdtn_agent.protocol.live import LiveAdvert
from pdtn_agent.protocol.records import Record
from pdtn_agent.protocol.validation import InvalidMessageError
from pdtn_agent.protocol.wire import Body, Packer, Unpacker

_log = logging.getLogger(__name__)


class Dispatcher:
    """Ingress and egress between the node and the convergence layer, which calls `on_session` and `on_bundle`.

    It alone changes `links`, which has an entry for each peer in contact. What arrives waits for the next `work`,
    and a bundle is acknowledged only once the node has stored it, or it has been deleted by rule. Routing messages
    are passed to the `transport`.
    """

    def __init__(
        self,
        node: Node,
        links: dict[str, PeerLink],
        transport: RoutingTransport,
        *,
        config: Config,
        directory: Directory,
        clock: Clock,
        fates: Fates,
        contact_log: ContactLog,
        on_records: Callable[[list[Record]], None],
        wake: Callable[[], None],
    ) -> None:
        self.refused = 0
        self._is_in_mid_step = False
        self._node, self._links, self._transport = node, links, transport
        self._directory, self._clock, self._fates, self._contact_log = directory, clock, fates, contact_log
        self._on_records, self._wake = on_records, wake
        self._packer, self._unpacker = Packer(config.network), Unpacker(config.network)
        self._config = config
        self._progress: dict[str, Progress] = defaultdict(Progress)
        self._unfinished: dict[str, pieces.Unfinished] = {}
        self._heard: list[tuple[str, int, ContactMessage]] = []
        self._arrivals: dict[str, list[tuple[StoredCopy, Done]]] = {}

    def on_session(self, name: str, session: LinkSession | None) -> None:
        old = self._links.get(name)
        if old and old.session is session:
            return
        if old:
            old.close()
            self.work(starts_round=False)
            del self._links[name]
            self._unfinished.pop(name, None)
            self._heard = [each for each in self._heard if each[0] != name]
            self._contact_log.close(name, self._clock.time_at(old.session.heard_at))
        if session:
            self._links[name] = PeerLink(
                name,
                session,
                self._directory,
                self._pack,
                lambda said: self._hear(name, said),
                self._fates,
                self._node.replicates,
                self._clock,
                self._progress[name],
            )
            if self._links[name].is_ours:
                self._take_up_pieces(name)
            self._contact_log.open(name, self._clock.now_s())
            self._transport.hurry(name)
        self._wake()

    def _take_up_pieces(self, name: str) -> None:
        # A node's name may be anything, so its folder is named by a hash.
        folder = Path(self._config.state, "pieces", pieces.key_of(name.encode()).hex())
        unfinished = self._unfinished[name] = pieces.Unfinished(folder, self._config.largest_bundle)
        if (kept := unfinished.kept()).lengths:
            self._links[name].send_control(pieces.encode(kept))

    def _pack(self, body: Body) -> list[bytes]:
        return list(self._packer.packets(self._node.name, self._node.incarnation, body))

    def _hear(self, name: str, message: ContactMessage) -> None:
        self._heard.append((name, 0, message))
        self._wake()

    def on_bundle(self, name: str, data: bytes, done: Done) -> None:
        try:
            wire = bundles.decode(data)
            if (
                self._directory.is_control(wire.destination)
                and self._directory.name_of(wire.destination) == self._node.name
            ):
                self._take_control(name, wire.payload, done)
            else:
                self._links[name].right_of_way.note_bundle_heard(len(data))
                self._take_bundle(name, wire, data, done)
        except (MalformedError, InvalidMessageError) as error:
            self.refused += 1
            _log.warning("refused a bundle from %r: %s", name, error)
            done(Reply.NO)

    def _take_control(self, name: str, packet: bytes, done: Done) -> None:
        if not self._links[name].is_ours:
            raise InvalidMessageError("a foreign node has no say in routing")
        match piece := pieces.decode(packet):
            case pieces.Stretch():
                self._links[name].right_of_way.note_piece_heard(len(packet))
                done(Reply.YES if self._unfinished[name].add(piece) else Reply.LATER)
            case pieces.Rest() if joined := self._unfinished[name].join(piece):
                self.on_bundle(name, joined, done)
            case pieces.Rest():
                done(Reply.LATER)
            case pieces.Kept(lengths):
                self._progress[name].lengths = lengths
                done(Reply.YES)
            case None:
                self._take_message(name, packet)
                done(Reply.YES)

    def _take_message(self, name: str, packet: bytes) -> None:
        link = self._links[name]
        incarnation, body = self._unpacker.take(name, inflated(packet)) or (0, MessageBatch(0, []))
        if not isinstance(body, MessageBatch):
            self._transport.take(name, incarnation, body)
            return
        for message in body.messages:
            if not isinstance(message, Hello | Offer | Verdict):
                raise InvalidMessageError(f"{type(message).__name__} has no place in a letter between devices")
            if isinstance(message, Verdict):
                link.session.await_reply(False)
            elif isinstance(message, Hello):
                link.note_hello(message)
            self._hear(name, message)

    def _take_bundle(self, name: str, wire: WireBundle, data: bytes, done: Done) -> None:
        def done_and_report(reply: Reply) -> None:
            done(reply)
            if reply is Reply.YES:
                self._fates.note_received(wire)

        try:
            clock = self._clock
            arrival = arrived(wire, self._directory, self._links[name].is_ours, clock.now_s(), data, clock.is_trusted)
        except DeletedError as error:
            self._fates.note_deleted(wire, name, error)
            done(Reply.YES)
        else:
            if not self._links[name].is_ours:
                self._fates.note_entering(wire, arrival.copy.bundle, name)
            self._arrivals.setdefault(name, []).append((arrival, done_and_report))
        self._wake()

    def note_stored(self, priority: float) -> None:
        """The node has a new bundle, which should overtake less urgent ones."""
        for link in self._links.values():
            link.note_stored(priority)

    def retry_deferred(self) -> None:
        """Call it now and then. Nothing tells the node when room comes free on our disk, or at a foreign peer."""
        for name in self._node.retry_deferred():
            if name in self._links and not self._links[name].is_ours:
                self._hear(name, EMPTY_HELLO)

    def work(self, starts_round: bool = True) -> None:
        """All that has arrived from one peer is stored in one transaction, and acknowledged only then."""
        # After an error, such as a damaged store, the node is left in mid-step while the sessions are being ended.
        if not self._is_in_mid_step:
            self._is_in_mid_step = True
            self._step(starts_round)
            self._is_in_mid_step = False

    def _step(self, starts_round: bool) -> None:
        now_s = self._clock.now_s()
        self._fates.save_handed_on()
        self._node.advance(now_s, [link.contact for link in self._links.values()])
        arrivals, self._arrivals = self._arrivals, {}
        heard, self._heard = self._heard, []
        for name, batch in arrivals.items():
            copies, stored, moves = zip(*(arrival for arrival, _ in batch), strict=True)
            self.note_stored(max(copy.bundle.priority for copy in copies))
            # After the receipts, since a bundle may come back in the same read as the acknowledgement of its leaving.
            heard.append((name, 0, Data(0, list(copies), list(stored), list(moves))))
        said, records = self._node.exchange(heard, starts_round)
        for name, messages in said.items():
            if adverts := [message for message in messages if isinstance(message, LiveAdvert)]:
                self._transport.send([(name, advert) for advert in adverts])
            for message in messages:
                if isinstance(message, Receipt) and adverts:
                    # The acknowledgements set off the peer's next batch, so the session first writes what room is left.
                    asyncio.get_running_loop().call_soon(self._acknowledge, arrivals[name], message)
                    # They may make status reports due, after this step has sent its own.
                    asyncio.get_running_loop().call_soon(self._wake)
                elif isinstance(message, Receipt):
                    self._acknowledge(arrivals[name], message)
                elif name in self._links and not isinstance(message, LiveAdvert):
                    self._links[name].say(message, now_s)
        self._on_records(records)
        if self._fates.settle():
            self._wake()

    @staticmethod
    def _acknowledge(arrivals: list[tuple[StoredCopy, Done]], receipt: Receipt) -> None:
        for (_, done), reply in zip(arrivals, receipt.replies, strict=True):
            done(reply)
