"""The links of a rehearsal: who may call whom, and the contacts that open and close the ways between them."""

import asyncio
import contextlib
import functools
import math
import random
from collections import deque
from collections.abc import Coroutine, Mapping, Sequence

from pdtn_agent.device.config import MTCP, STCP, TCPCL, UDP
from pdtn_agent.rehearsal import messages as says
from pdtn_agent.rehearsal.channels import Channel
from pdtn_agent.rehearsal.clock import PacedTime
from pdtn_emulator.contacts.contact_file import Contact
from pdtn_emulator.engine.open_contacts import OpenContacts
from pdtn_emulator.launchers.base import isolated_by
from pdtn_emulator.launchers.remote import BROKER
from pdtn_emulator.rehearsal.deployment import Deployment, Passage
from pdtn_emulator.rehearsal.hosts import Host
from pdtn_emulator.rehearsal.keeping_up import KeepingUp
from pdtn_emulator.rehearsal.ways import Way

_KNOCK_EVERY_S = 0.05
# What a radio's own queue might hold.
_MAX_WAITING_DATAGRAM_BYTES = 1_000_000


class Network:
    """Relays each call and datagram from a door of one host to the port on which the neighbour listens.

    `clock` is on the scenario's own axis. No contact opens until it has been replaced by one that has begun.
    """

    def __init__(
        self,
        deployment: Deployment,
        hosts: Mapping[str, Host],
        contacts: Sequence[Contact],
        keeping_up: KeepingUp,
        tasks: asyncio.TaskGroup,
    ) -> None:
        scenario = deployment.scenario
        self.clock = PacedTime(scenario.file.start, scenario.end_s, deployment.pace)
        self.open_contacts = OpenContacts()
        self._deployment, self._hosts, self._contacts = deployment, hosts, contacts
        self._keeping_up, self._tasks = keeping_up, tasks
        self._relays: set[asyncio.Task[None]] = set()
        self._faults, self._draws = scenario.message_faults, random.Random(f"datagrams {scenario.file.seed}")
        lasting = [(place, each) for place, each in enumerate(contacts) if each.end_s > each.start_s]
        ends = [(each.end_s, False, place) for place, each in lasting]
        self._changes = deque(sorted([*ends, *((each.start_s, True, place) for place, each in lasting)]))
        self._passages = {(each.caller, each.callee): each for own in deployment.passages.values() for each in own}
        self.ways = {pair: Way(self.catch_up) for a, b in self._passages for pair in ((a, b), (b, a))}
        self._cut_off: set[str] = set()
        self._open_doors: set[Passage] = set()
        self._waiting_bytes = dict.fromkeys(self._passages.values(), 0)
        # On STCP and MTCP, a call that is answered is taken as a contact. So theirs are answered only once the callee
        # is known to listen.
        self._unheard: set[Passage] = set()
        for name, own in deployment.passages.items():
            hosts[name].on_call = functools.partial(self._on_call, own)
            hosts[name].on_datagram = functools.partial(self._on_datagram, own)

    def start(self) -> None:
        for passage in self._passages.values():
            self._doubt(passage)

    def stop(self) -> None:
        for task in self._relays:
            task.cancel()

    async def follow_contacts(self) -> None:
        """Until the last has closed."""
        while self._changes:
            await asyncio.sleep(self.clock.real_s_until(self._changes[0][0]))
            self.catch_up()

    def catch_up(self) -> None:
        changes, pairs = self._changes, set[tuple[str, str]]()
        if not changes or not self.clock.has_reached(changes[0][0]):
            return
        while changes and self.clock.has_reached(changes[0][0]):
            time_s, opens, place = changes.popleft()
            contact = self._contacts[place]
            (self.open_contacts.open if opens else self.open_contacts.close)(place, contact)
            pairs.add((contact.a, contact.b))
            self._keeping_up.note_link(contact.a, contact.b, self.open_contacts.views, time_s)
        for a, b in pairs:
            if b not in self.open_contacts.views[a] and (a, b) in self.ways:
                self._keeping_up.note_closing([ends[0] for ends in ((a, b), (b, a)) if self.ways[ends].is_starved()])
            self._refresh(a, b)

    def obstruct(self, down: set[str], cut: set[tuple[str, str]]) -> None:
        """A node that is cut off from all others cannot reach the broker either."""
        self.open_contacts.obstruct(down, cut)
        self._cut_off = down | isolated_by(cut, self._deployment.scenario.nodes)
        for passage in self._passages.values():
            a, b = passage.caller, passage.callee
            self._keeping_up.note_obstruction(a, b, self.open_contacts.views, self.clock.now_s())
            self._refresh(a, b)
            if b in down:
                self._doubt(passage)

    def _refresh(self, a: str, b: str) -> None:
        for sender, receiver in ((a, b), (b, a)):
            if (way := self.ways.get((sender, receiver))) is None:
                continue
            physics, can_send = self._physics(sender, receiver)
            if physics:
                way.open(*physics)
            else:
                way.close()
            if passage := self._passages.get((sender, receiver)):
                may_call = physics is not None and (can_send or passage.layer == TCPCL)
                self._set_door(passage, may_call and passage not in self._unheard)

    def _physics(self, sender: str, receiver: str) -> tuple[tuple[float, float] | None, bool]:
        """The real rate and delay of an open way, and whether its contact carries bundles in that direction."""
        if BROKER in (sender, receiver):
            return None if self._cut_off & {sender, receiver} else (math.inf, self._faults.delay_s), True
        if (link := self.open_contacts.views.get(sender, {}).get(receiver)) is None:
            return None, False
        # TCP must answer, so the way back is open during a one-way contact too.
        like = link if link.can_send else self.open_contacts.views[receiver][sender]
        return ((like.bytes_per_s or math.inf) * self.clock.pace, like.delay_s / self.clock.pace), link.can_send

    def _set_door(self, passage: Passage, is_open: bool) -> None:
        if is_open != (passage in self._open_doors):
            self._open_doors ^= {passage}
            self._hosts[passage.caller].send(says.SetDoor(passage.door, is_open))

    def _spawn(self, work: Coroutine[None, None, None]) -> None:
        self._relays.add(task := self._tasks.create_task(work))
        task.add_done_callback(self._relays.discard)

    def _doubt(self, passage: Passage) -> None:
        if passage.layer in (STCP, MTCP) and passage not in self._unheard:
            self._unheard.add(passage)
            self._spawn(self._knock_until_heard(passage))
        self._refresh(passage.caller, passage.callee)

    async def _knock_until_heard(self, passage: Passage) -> None:
        while not await self._hosts[passage.callee].is_listening_on(self._deployment.port_of(passage.callee)):
            await asyncio.sleep(_KNOCK_EVERY_S)
        self._unheard.remove(passage)
        self._refresh(passage.caller, passage.callee)

    def _on_call(self, passages: Sequence[Passage], door: int, near: Channel) -> None:
        self._spawn(self._relay(passages[door], near))

    async def _relay(self, passage: Passage, near: Channel) -> None:
        forth, back = self.ways[passage.caller, passage.callee], self.ways[passage.callee, passage.caller]
        await forth.until_open()
        far = self._hosts[passage.callee].dial(self._deployment.port_of(passage.callee))
        with contextlib.closing(near), contextlib.closing(far):
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(forth.carry_stream(near, far))
                await back.carry_stream(far, near)
                if not far.was_closed_here:
                    self._doubt(passage)

    def _on_datagram(self, passages: Sequence[Passage], door: int, data: bytes) -> None:
        passage = passages[door]
        self.catch_up()
        if passage.layer == UDP and passage in self._open_doors:
            is_lost = self._draws.random() < self._faults.loss
            if not is_lost and self._waiting_bytes[passage] < _MAX_WAITING_DATAGRAM_BYTES:
                self._spawn(self._relay_datagram(passage, data))

    async def _relay_datagram(self, passage: Passage, data: bytes) -> None:
        datagram = says.Datagram(self._deployment.port_of(passage.callee), data)
        self._waiting_bytes[passage] += len(data)
        has_left = await (way := self.ways[passage.caller, passage.callee]).has_sent(len(data))
        self._waiting_bytes[passage] -= len(data)
        if has_left:
            await asyncio.sleep(way.delay_s)
            self._hosts[passage.callee].send(datagram)
