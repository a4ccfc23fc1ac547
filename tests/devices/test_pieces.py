"""Pieces, the measuring of a link and the stream of routing messages, without sockets or clocks."""

import math
import random
from collections import deque
from types import SimpleNamespace

import msgspec
import pytest

from pdtn_agent.device.config import Config, Member, Seconds
from pdtn_agent.device.links import pieces
from pdtn_agent.device.links.courier import Courier, Parcel, Progress
from pdtn_agent.device.links.routing_stream import RoutingStream
from pdtn_agent.device.links.timing import LinkTiming
from pdtn_agent.protocol.forwarding import Reply
from pdtn_agent.protocol.routing import Status
from pdtn_agent.protocol.validation import InvalidMessageError
from pdtn_agent.routing.absences import Absences
from pdtn_agent.speed import Gauge, Speed
from pdtn_core.contacts.grid import Grid
from pdtn_core.contacts.links import Link, Window


def receive(unfinished, transfer, arrived):
    piece = pieces.decode(transfer)
    if isinstance(piece, pieces.Stretch):
        return Reply.YES if unfinished.add(piece) else Reply.LATER
    if whole := unfinished.join(piece) if piece else transfer:
        arrived.append(whole)
    return Reply.YES if whole else Reply.LATER


@pytest.mark.parametrize("seed", range(40))
def test_whatever_befalls_the_pieces_a_bundle_is_acknowledged_only_when_it_has_arrived_unchanged(tmp_path, seed):
    draws = random.Random(seed)
    payload, progress, arrived, replies = draws.randbytes(draws.randrange(40_000)), Progress(), [], []
    for contact in range(500):
        mishap = draws.random() if contact < 10 else 1
        for path in tmp_path.iterdir() if mishap < 0.3 else ():
            path.write_bytes(draws.choice([b"", path.read_bytes()[:700], path.read_bytes()[::-1]]))
        progress = Progress() if 0.2 < mishap < 0.5 else progress
        unfinished = pieces.Unfinished(tmp_path, 10**6)
        if draws.random() < 0.7:
            progress.lengths = pieces.decode(pieces.encode(unfinished.kept())).lengths
        # The blocks before the payload differ from one attempt to the next, as the age does.
        encoded = b"\x9f" + draws.randbytes(draws.randrange(90)) + payload + b"end"
        session = SimpleNamespace(speed=Speed(draws.choice([100, 1000, math.inf])))
        courier, parcel = Courier(session, progress, bytes, 2.0), Parcel(payload, encoded.__bytes__, replies.append)
        budget, under_way = draws.randrange(3000, 15_000), deque()
        while budget >= 0 and (under_way or not parcel.has_left):
            if not parcel.has_left and (not under_way or draws.random() < 0.5):
                under_way.append(courier.next_transfer(parcel))
                continue
            transfer, settle = under_way.popleft()
            if (budget := budget - len(transfer)) >= 0:
                settle(receive(unfinished, transfer, arrived))
        courier.note_end()
        assert arrived in ([], [encoded])
        assert (Reply.YES in replies) == bool(arrived)
        if arrived:
            return
    pytest.fail("the bundle has not arrived")


def test_a_neighbour_cannot_fill_the_disk_with_pieces(tmp_path):
    unfinished = pieces.Unfinished(tmp_path, 100)
    for number in range(20):
        assert unfinished.add(pieces.Stretch(number.to_bytes(8), 0, bytes(60)))
    assert not unfinished.add(pieces.Stretch((19).to_bytes(8), 60, bytes(60)))
    assert [path.stat().st_size for path in tmp_path.iterdir()] == [60] * pieces.MAX_UNFINISHED


def test_pieces_are_joined_even_if_they_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    unfinished, key = pieces.Unfinished(tmp_path / "file" / "folder", 100), pieces.key_of(b"payload")
    assert unfinished.add(pieces.Stretch(key, 0, b"pay"))
    assert unfinished.join(pieces.rest_of(b"<payload>", b"payload", key, 3)) == b"<payload>"


@pytest.mark.parametrize("packet", [b"S", b"R" + bytes(19), b"K" + bytes(13)])
def test_a_piece_that_is_cut_short_is_refused(packet):
    with pytest.raises(InvalidMessageError, match="cut short"):
        pieces.decode(packet)


@pytest.mark.parametrize("seed", range(20))
def test_the_gauge_finds_the_rate_from_any_first_guess(seed):
    draws = random.Random(seed)
    bytes_per_s, round_trip_s = 10 ** draws.uniform(1.5, 4), draws.uniform(0, 3)
    gauge, now = Gauge(Speed(10 ** draws.uniform(1, 8), round_trip_s), noise_s=0.5), 0.0
    for transfer in range(30):
        size, count = max(1000, int(min(32_768, 2 * gauge.speed.bytes_per_s))), 8
        for segment in range(1, count + 1):
            gauge.note_written((transfer, segment * size), size, now)
        for segment in range(1, count + 1):
            gauge.note_answered((transfer, segment * size), now + round_trip_s + segment * size / bytes_per_s)
        now += round_trip_s + count * size / bytes_per_s + draws.uniform(0, 100)
    assert gauge.speed == pytest.approx((bytes_per_s, round_trip_s))


def timing_of(*links, pace=1.0, **keys):
    nodes = {name: Member(f"dtn://{name}/") for name in "abc"}
    return LinkTiming(Config(name="a", network="n", nodes=nodes, **keys), links, pace)


def test_a_call_allows_for_the_slowest_link_and_a_session_begins_as_on_the_fastest():
    timing = timing_of(Link("a", "b", bytes_per_s=125), Link("a", "b", bytes_per_s=1e6), Link("a", "c"))
    assert (timing.patience_s("b"), timing.patience_s("c"), timing.patience_s()) == (40, 10, 40)
    assert [timing.timers_for("b").announced_s(measured) for measured in (Speed(), Speed(100))] == [5, 25]


def test_the_slower_direction_and_both_delays_count():
    links = Link("a", "b", two_way=False, delay_s=1), Link("b", "a", two_way=False, delay_s=2, bytes_per_s=250)
    assert timing_of(*links).timers_for("b").declared == (250, 3)


@pytest.mark.parametrize("pace", [0.5, 1, 60, 1000])
def test_the_keepalive_of_a_link_is_the_same_at_every_pace(pace):
    timing = timing_of(Link("a", "b", bytes_per_s=125, delay_s=2), pace=pace)
    assert timing.timers_for("b").announced_s(Speed(125 * pace, 4 / pace)) == 28


def test_beacons_spare_a_node_whose_links_are_all_slow_unless_the_user_has_set_their_period():
    slow = Link("a", "b", bytes_per_s=125)
    assert timing_of(slow).beacon_period_s() == 10
    assert timing_of(slow, Link("a", "c")).beacon_period_s() == 2
    assert timing_of(slow, given_probe=Seconds(1)).beacon_period_s() == 1


def test_a_neighbour_is_not_absent_while_its_slow_handshake_may_still_be_under_way():
    windows, grid = (Window(0, 1000),), Grid(0, 10, 100)
    absences = Absences("a", [Link("a", "b", windows=windows, bytes_per_s=125), Link("a", "c", windows=windows)], "bc")
    absent = []
    for time_s in (0, 10, 45, 50):
        absences.watch((), grid, time_s)
        absent.append("".join(sorted(absences.until_s)))
    assert absent == ["", "c", "c", "bc"]


class NarrowLink:
    """It has room for one routing packet at a time."""

    session = SimpleNamespace(speed=Speed(0.01))

    def __init__(self):
        self.under_way = deque()

    @property
    def has_room_for_routing(self):
        return not self.under_way

    def tell(self, packet, on_taken):
        self.under_way.append((packet, on_taken))

    def tell_more(self):
        """It holds no packet back."""

    def drain(self):
        """The base, the sequence number and the acknowledgement of each status that crosses."""
        crossed = []
        while self.under_way:
            packet, on_taken = self.under_way.popleft()
            status = msgspec.msgpack.decode(packet, type=Status)
            crossed.append((status.base, status.sequence, status.acks["b"]))
            on_taken()
        return crossed


def crossing(*statuses):
    link, stream = NarrowLink(), RoutingStream("b", lambda message: [msgspec.msgpack.encode(message)])
    for base, sequence, ack in statuses:
        stream.send(link, Status(base, sequence, {"b": ack}))
    return link.drain()


def test_a_repeat_crosses_only_as_its_new_acknowledgement():
    assert crossing(*[(0, 3, (7, 0))] * 5, (0, 3, (7, 1)), (0, 3, (7, 2))) == [(0, 3, (7, 0)), (3, 3, (7, 2))]


def test_one_catch_up_takes_the_place_of_the_changes_that_wait():
    changes = [(number, number + 1, (7, 0)) for number in range(6)]
    assert crossing(*changes) == changes
    assert crossing(*changes, (0, 6, (7, 0))) == [changes[0], (0, 6, (7, 0))]


def test_a_neighbour_that_has_started_afresh_is_told_everything_again():
    assert crossing((0, 3, (7, 0)), (0, 3, (8, 0))) == [(0, 3, (7, 0)), (0, 3, (8, 0))]


def test_bundles_with_the_same_payload_cross_back_to_back(tmp_path):
    """The next one begins while the last pieces of the one before are still under way."""
    payload, arrived, replies = bytes(20_000), [], []
    courier = Courier(SimpleNamespace(speed=Speed(1000)), Progress(), bytes, 2.0)
    unfinished, under_way = pieces.Unfinished(tmp_path, 10**6), deque()
    parcels = [Parcel(payload, (b"<" + payload).__bytes__, replies.append, name=name) for name in "abcd"]
    while (unsent := [each for each in parcels if not each.has_left]) or under_way:
        if unsent and len(under_way) < 3:
            under_way.append(courier.next_transfer(unsent[0]))
        else:
            transfer, settle = under_way.popleft()
            settle(receive(unfinished, transfer, arrived))
    assert replies == [Reply.YES] * 4
    assert not any(each.is_repeated for each in parcels)
