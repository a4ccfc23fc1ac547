"""Damaged copies of real messages go through the decoder, and those that pass go on to the node that was meant."""

import copy
import math
import random
import struct
from collections import Counter

import msgpack
import numpy as np
import pytest

import pdtn
from pdtn_agent.emulated.emulated_node import EmulatedNode
from pdtn_agent.protocol import wire
from pdtn_agent.protocol.commands import Call, MessageBatch, Return, Step
from pdtn_agent.protocol.routing import RoutingMessage, Status
from pdtn_agent.protocol.validation import InvalidMessageError
from pdtn_emulator.central import load_forecast

RUN = "run"
NUMBERS = [-1, 0, 1, 2, 7, 63, 10**6 - 1, 2**31, 2**62, 2**64 - 1, -(2**63), 0.5, 1.5, 1e300, math.inf, math.nan]
ODDITIES = [
    None,
    True,
    "",
    "a",
    "e",
    "paper",
    "opportunistic",
    "scheduled",
    "stale",
    "released",
    "\0" * 300,
    b"",
    b"\xff" * 8,
    [],
    {},
]
# A guarantee that takes several schemes, so that every kind of routing message is sent.
TRAFFIC = [{"from": "a", "to": "e", "guarantee": "P(delivered) >= 0.9", "size": 10}]


def places_in(value):
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places_in(value[key])


def damaged(packet, draws):
    if draws.random() < 0.2:
        at = draws.randrange(len(packet))
        return packet[:at] + draws.randbytes(draws.randrange(3)) + packet[at + draws.choice((0, 1, 1, 999)) :]
    tree = msgpack.unpackb(packet)
    holder, key = draws.choice(list(places_in(tree)))
    old = holder[key]
    if draws.random() < 0.1:
        del holder[key]
    elif isinstance(old, bytes) and len(old) >= 8 and draws.random() < 0.8:
        at = 8 * draws.randrange(len(old) // 8)
        holder[key] = old[:at] + struct.pack("<d", draws.choice(NUMBERS)) + old[at + 8 :]
    elif isinstance(old, list) and old and draws.random() < 0.7:
        holder[key] = draws.choice((old * 2, old[::-1], old[1:]))
    else:
        holder[key] = draws.choice(NUMBERS if isinstance(old, int | float) and draws.random() < 0.9 else ODDITIES)
    return msgpack.packb(tree)


class Fuzzer:
    """Before a node takes a message, clones of it take damaged ones, and then the real one."""

    def __init__(self, seed):
        self.draws = random.Random(seed)
        self.rejected, self.passed = Counter(), Counter()

    def survivors(self, sender, incarnation, body, tries):
        (packet,) = wire.Packer(RUN).packets(sender, incarnation, body)
        for _ in range(tries):
            try:
                taken = wire.Unpacker(RUN).take(sender, damaged(packet, self.draws))
            except InvalidMessageError:
                self.rejected[type(body).__name__] += 1
            else:
                self.passed[type(body).__name__] += 1
                if taken and taken != (incarnation, body):
                    yield taken

    def strike_router(self, emulated, sender, incarnation, message, now):
        for claimed, body in self.survivors(sender, incarnation, message, 6 if isinstance(message, Status) else 12):
            if isinstance(body, RoutingMessage):
                node = clone_of(emulated).node
                for own, each in ((claimed, body), (incarnation, message)):
                    if fits(node, each):
                        node.receive(sender, own, each, now)
                        node.flush(now + 1000)
                assert_valid_tables(node)

    def strike_forwarder(self, emulated, step):
        for key in step.letters:
            for claimed, batch in self.survivors(key[0], *emulated.received[key], 60):
                clone = clone_of(emulated)
                if isinstance(batch, MessageBatch) and all(fits(clone.node, each) for each in batch.messages):
                    clone.received[key] = claimed, batch
                    for each in (step, Step(step.beat + 1, step.time_s, step.contacts, [], [], True, True, 0)):
                        STEP(clone, each)


OBEY, STEP, RECEIVE = EmulatedNode.obey, EmulatedNode.step, EmulatedNode.receive


def clone_of(emulated):
    """A search under way is a generator, which cannot be copied. The clone plans no further."""
    jobs = emulated.node._planner._jobs
    return copy.deepcopy(emulated, {id(jobs): type(jobs)()})


def fits(node, message):
    try:
        node.check(message)
    except InvalidMessageError:
        return False
    return True


def assert_valid_tables(node):
    adverts = [each.route.advert for each in node._router.generations.values() if each.route]
    for advert in adverts + [routes.advert for routes in node._router.converged.values()]:
        assert advert is None or (np.isfinite(advert).all() and advert.min(initial=0) >= 0)


@pytest.mark.parametrize(
    ("policy", "kinds"),
    [
        ("ranked", "Hold Held Pass Flow Passed Status"),
        ("paper", "Status"),
        ("opportunistic", "Status"),
        ("scheduled", "Status"),
        ("prophet", ""),
        ("utility", "Status"),
        ("delegation", ""),
    ],
)
def test_no_damaged_message_stops_a_node_or_reaches_a_table(monkeypatch, policy, kinds, seed=0):
    fuzzer = Fuzzer(f"{policy} {seed}")

    # Only the run is fuzzed, and not the simulations that forecast it.
    monkeypatch.setattr(load_forecast, "needs_simulation", lambda _: False)

    def receive(self, *delivery):
        fuzzer.strike_router(self, *delivery)
        RECEIVE(self, *delivery)

    def obey(self, command):
        if isinstance(command, Step):
            fuzzer.strike_forwarder(self, command)
        answer = (STEP if isinstance(command, Step) else OBEY)(self, command)
        list(fuzzer.survivors("", 0, Call(1, command), 3))
        list(fuzzer.survivors(self.node.name, 1, Return(1, answer), 3))
        return answer

    monkeypatch.setattr(EmulatedNode, "receive", receive)
    monkeypatch.setattr(EmulatedNode, "obey", obey)
    monkeypatch.setattr(EmulatedNode, "step", obey)
    overrides = {"traffic": TRAFFIC if policy == "ranked" else [{"from": "a", "to": "e"}]}
    overrides |= {"risks.fog": 0.1, "links.0.risks": "fog"} if policy == "ranked" else {}
    pdtn.run("paper", launcher="sim", policy=policy, trials=1, overrides=overrides)
    for kind in ["Call", "Return", "MessageBatch", *kinds.split()]:
        assert fuzzer.rejected[kind] and fuzzer.passed[kind], kind
