"""The parts of a bridge that need no broker: its count of losses, its clock and its reading ahead."""

import random
import socket
from contextlib import closing

import pytest

from pdtn_agent.device.bridge import site_clock
from pdtn_agent.device.bridge.losses import PacketIds
from pdtn_agent.device.bridge.read_ahead import ReadAhead
from pdtn_agent.device.bridge.site_clock import Reading, SiteClock
from pdtn_agent.device.bridge.store import Store

NOW_S, HOUR_S = 1_800_000_000, 3600


@pytest.mark.parametrize("seed", range(40))
def test_skipped_identifiers_are_counted_exactly_through_wraps_and_redeliveries(seed):
    """The model broker numbers each message, and then drops it, holds it back for the next connection, or sends it."""
    draw = random.Random(seed)
    number = draw.choice([1, 65_000, 65_535])
    ids, dropped, unacknowledged = PacketIds(number), 0, []

    def send(count, is_heard=True):
        nonlocal number
        for _ in range(count):
            unacknowledged.append(number := number % 65535 + 1)
            if is_heard:
                ids.hear(number, is_redelivery=False)

    for _ in range(12):
        send(draw.randrange(1, 200))
        match draw.choice(["drop", "hold back", "cut"]):
            case "drop":
                count = draw.randrange(1, 2000)
                number, dropped = (number + count - 1) % 65535 + 1, dropped + count
                send(1)
                unacknowledged.clear()
            case "hold back":
                unacknowledged.clear()
                send(draw.randrange(1, 200), is_heard=False)
                send(1)
                unacknowledged.pop()
            case "cut":
                del unacknowledged[: draw.randrange(len(unacknowledged))]
                send(draw.randrange(50), is_heard=False)
        while unacknowledged:
            ids.hear(unacknowledged.pop(0), is_redelivery=True)
        assert ids.skipped == dropped


def test_a_broker_that_reuses_identifiers_is_not_taken_to_count_up():
    reusing, counting = PacketIds(None), PacketIds(None)
    for number in range(5000):
        reusing.hear(number % 20 + 1, is_redelivery=False)
        counting.hear(number + 1, is_redelivery=False)
    assert (reusing.is_counting_up, counting.is_counting_up) == (False, True)


@pytest.mark.parametrize(
    ("before", "after", "elapsed_s"),
    [
        pytest.param((50, "a", 50), (NOW_S, "a", 80), 30, id="set within a boot"),
        pytest.param((NOW_S, "a", 50), (NOW_S - HOUR_S, "a", 80), 30, id="set back within a boot"),
        pytest.param((NOW_S, "a", 900), (NOW_S + HOUR_S, "b", 20), HOUR_S, id="a power cut with a good clock"),
        pytest.param((NOW_S, "a", 900), (20, "b", 20), 20, id="a boot into 1970"),
        pytest.param((900, "a", 900), (20, "b", 20), 20, id="1970 at both boots"),
        pytest.param((900, "a", 900), (NOW_S, "b", 20), 20, id="corrected between boots"),
        pytest.param((NOW_S, None, 900), (NOW_S + 5, None, 905), 5, id="boots have no names"),
    ],
)
def test_the_clock_counts_the_time_between_two_runs_that_it_can_believe(
    tmp_path, monkeypatch, before, after, elapsed_s
):
    times_s = []
    for reading in (before, after):
        monkeypatch.setattr(site_clock.SiteClock, "_reading", lambda _, reading=reading: Reading(*reading))
        with closing(Store(tmp_path / "bridge.db")) as store:
            clock = SiteClock(store)
            with store.transaction() as db:
                clock.write(db)
            times_s.append(clock.now_s())
    assert times_s[1] - times_s[0] == elapsed_s


def test_a_burst_is_taken_while_the_client_reads_nothing_and_all_bytes_pass_both_ways():
    burst, last_words = random.Random(0).randbytes(40_000_000), b"acknowledged" * 1000
    with socket.create_server(("127.0.0.1", 0)) as listener:
        client, broker = socket.create_connection(listener.getsockname(), 60), listener.accept()[0]
    with client, broker, broker.makefile("rb") as from_client:
        read_ahead = ReadAhead(client.fileno())
        broker.settimeout(60)
        broker.sendall(burst)
        broker.shutdown(socket.SHUT_WR)
        with client.makefile("rb") as from_broker:
            assert from_broker.read() == burst
        client.sendall(last_words)
        client.close()
        assert from_client.read() == last_words
        read_ahead.join()
