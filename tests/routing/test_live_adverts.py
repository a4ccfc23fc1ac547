"""The parts of live adverts: patching curves, their bytes, what a node refuses, and making good a lost one."""

import math
import random
import struct
from itertools import pairwise

import numpy as np
import pytest

from pdtn_agent.node import Node
from pdtn_agent.protocol.bundles import Bundle, OpenLink
from pdtn_agent.protocol.forwarding import Offer
from pdtn_agent.protocol.live import BundleClass, ClassNews, LiveAdvert, packed_rows, unpacked_rows
from pdtn_agent.protocol.validation import InvalidMessageError, check
from pdtn_agent.settings import Timing
from pdtn_core.routing.scheduled import rows
from pdtn_core.routing.scheduled.values import ENDLESS_ROOM, NET_OF_A_QUEUE, NOTHING, Value
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.central.simulation import central_routes
from pdtn_emulator.scenario.loading import load
from support.plans import link, plan_of

SURE = Value(0.25, 0.5, 1, 1, 123_456_789, 1, 123_456_789, 3, 20_000_001, 11, 12, 0, 0)
QUEUED = SURE._replace(net=NET_OF_A_QUEUE, first_net=NET_OF_A_QUEUE)
UNSURE = Value(1e-200, 0, 0.6, 0.45, -1500, 0.3, 9e9, 0, ENDLESS_ROOM, 2**24 - 1, 0, 0, 0)


def random_rows(draws, mark):
    found = []
    for key in range(3):
        edges = sorted(draws.sample(range(30), draws.randrange(8)))
        spans = [span for span in pairwise(edges) if draws.random() < 0.7]
        found += [(key, *span, *[mark + place] * (rows.COLUMNS - 3)) for place, span in enumerate(spans)]
    return np.array(found, dtype=float).reshape(-1, rows.COLUMNS)


def marks(curves):
    return [(key, time, mark) for key, start, end, mark, *_ in curves.tolist() for time in range(int(start), int(end))]


@pytest.mark.parametrize("seed", range(60))
def test_patches_replace_exactly_what_they_cover(seed):
    draws = random.Random(seed)
    old, patches = random_rows(draws, 100), random_rows(draws, 200)
    expected = {(key, time): mark for key, time, mark in marks(old) + marks(patches)}
    assert marks(rows.patched(old, patches, -1.0)) == sorted((*place, mark) for place, mark in expected.items())


@pytest.mark.parametrize(("value", "fallback"), [(SURE, SURE), (QUEUED, NOTHING), (SURE, UNSURE), (NOTHING, NOTHING)])
@pytest.mark.parametrize("end", [20, 2**32 + 9, 2**32 + 10, 2**50])
def test_a_row_comes_back_from_its_bytes(value, fallback, end):
    (row,) = unpacked_rows(packed_rows([[7, 10, end, *value, *fallback]]), 7)
    assert row[:3] == (7, 10, end)
    assert row[3:] == pytest.approx((*value, *fallback), rel=1e-4)
    heard = Value(*row[rows.VALUE : rows.FALLBACK])
    assert heard.first <= value.first
    assert heard.room >= value.room
    assert heard.net == value.net
    assert value.net < 1 or heard[:2] == value[:2]


def advert_with(data):
    return LiveAdvert(1, [ClassNews(BundleClass("d", 100, 0, None), 10**9, None, data, [])])


@pytest.mark.parametrize(
    "data",
    [
        packed_rows([[0, 10, 20, *SURE, *SURE]])[:-1],
        packed_rows([[0, 20, 20, *SURE, *SURE]]),
        packed_rows([[0, 10, 20, *SURE, *SURE], [0, 15, 30, *SURE, *SURE]]),
        packed_rows([[0, 10.5, 20, *SURE, *SURE]]),
        packed_rows([[0, 10, 20, *SURE._replace(room=-1), *SURE]]),
        packed_rows([[0, 10, 20, *SURE._replace(waiting=math.nan), *NOTHING]]),
        packed_rows([[0, 10, 20, *SURE._replace(waiting=2), *NOTHING]]),
        struct.pack("<BdI2f3H2fe3f", 2, 10, 10, 1e30, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0),
    ],
    ids=["short", "empty", "overlapping", "too fine", "no room", "NaN", "too good", "overflow"],
)
def test_an_impossible_curve_is_refused(data):
    check(advert_with(packed_rows([[0, 10, 20, *SURE, *UNSURE]])))
    with pytest.raises(InvalidMessageError):
        check(advert_with(data))


class Pair:
    """The source and a relay, which can pass on one bundle. The source has a later way of its own."""

    def __init__(self):
        links = [link("s a", (500, 510)), link("a d", (600, 610), rate="150B/s"), link("s d", (900, 910))]
        scenario = load(plan_of(links, [], routing={"policy": "scheduled"}))
        self.nodes = {each.name: Node(each) for each in scenario.node_settings(Timing(), []) if each.name != "d"}
        for instance, routes in central_routes(Reference(scenario), destinations=["d"]).items():
            for name, node in self.nodes.items():
                node.install_routes(instance, routes[name])

    def create(self, name, time_s):
        node = self.nodes[name]
        node.advance(time_s, [])
        assert node.create(node.copies_of(Bundle(f"{name}{time_s}", name, "d", time_s, size=1000)), b"")

    def talk(self, time_s, is_heard=True, is_in_contact=False):
        """Until both are quiet. Returns whether the source then offers a bundle."""
        inboxes = {"s": [], "a": []}
        for name, other in ("sa", "as"):
            self.nodes[name].advance(time_s, [OpenLink(other, 1, can_send=name == "s")] if is_in_contact else [])
        for _ in range(10):
            for name, other in ("sa", "as"):
                said, _ = self.nodes[name].exchange(inboxes[name], starts_round=False)
                inboxes[name] = []
                inboxes[other] += [(name, 1, each) for each in said.get(other, ()) if is_heard]
        return any(isinstance(each, Offer) for each in self.nodes["s"].exchange([])[0].get("a", ()))

    def forecast(self, time_s):
        dispatch = self.nodes["s"].dispatch(Bundle("probe", "s", "d", time_s, size=1000))
        return (time_s + dispatch.delay.seconds).round().tolist()


@pytest.mark.parametrize("is_heard", [True, False])
@pytest.mark.parametrize("is_full", [True, False])
def test_a_source_knows_by_the_next_contact_that_its_relay_is_full(is_full, is_heard):
    pair = Pair()
    pair.create("s", 0)
    pair.talk(0)
    if is_full:
        pair.create("a", 10)
    for time_s in (10, 400):
        pair.talk(time_s, is_heard)
    assert pair.talk(500, is_in_contact=True) != is_full


def test_a_sources_forecast_knows_the_load_that_it_has_been_told_of():
    pair = Pair()
    assert pair.forecast(0) == [600]
    pair.create("a", 0)
    pair.talk(0)
    assert pair.forecast(0) == [900]
