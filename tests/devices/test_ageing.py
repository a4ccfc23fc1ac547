"""The clock of a device, through seeded lives of boots, power cuts, jumps and meetings, against the true time."""

import contextlib
import math
import random
from types import SimpleNamespace

import pytest

from pdtn_agent.device import clock as clocks
from pdtn_agent.device import clock_trust
from pdtn_agent.device.app.kept import Kept, KeptBundles
from pdtn_agent.device.clock_trust import Comparison, Evidence, Standing
from pdtn_agent.protocol.bundles import Bundle, Copy
from pdtn_agent.storage.base import Change
from pdtn_agent.storage.device_store import open_store

DAY_S = 86400.0


class Machine:
    def __init__(self, store, monkeypatch):
        self.true_s, self.skew_s, self.booted_s, self.is_synchronised = 2e9, 0.0, 0.0, False
        self.store, self.born_s = store, {}
        monkeypatch.setattr(clocks, "time", SimpleNamespace(time=lambda: self.true_s + self.skew_s))
        monkeypatch.setattr(clocks, "uptime_s", lambda: self.true_s - self.booted_s)
        monkeypatch.setattr(clocks, "boot_id", lambda: str(self.booted_s))
        monkeypatch.setattr(clocks, "is_synchronised", lambda: self.is_synchronised)
        self.boot(off_s=0)

    def boot(self, off_s, skew_s=0.0, is_synchronised=False):
        self.booted_s = self.true_s + off_s
        self.true_s, self.skew_s, self.is_synchronised = self.booted_s + 20, skew_s, is_synchronised
        self.start()

    def start(self):
        self.clock = clocks.Clock(self.store)
        self.work()
        self.clock.save()

    def work(self):
        if jump_s := self.clock.jump_s():
            self.clock.follow(jump_s)
        self.clock.count_time_off()

    def meet(self, name="peer", skew_s=0.0, standing=Standing.PLAUSIBLE):
        self.clock.compare(name, Comparison(skew_s - self.skew_s, standing))
        self.work()

    def take_bundle(self):
        name, now_s = str(len(self.born_s)), self.clock.now_s()
        self.store.commit(Change(put=[(Copy(Bundle(name, "s", "d", now_s, now_s + DAY_S), now_s), b"")]))
        self.born_s[name] = self.true_s

    def ages(self):
        """(as the device counts it, true) for each bundle."""
        bundles = [copy.bundle for copy in self.store.copies()]
        return [(self.clock.now_s() - each.created_s, self.true_s - self.born_s[each.id]) for each in bundles]


@pytest.fixture
def machine(tmp_path, monkeypatch):
    with contextlib.closing(open_store(tmp_path / "store.db")) as store:
        yield Machine(store, monkeypatch)


@pytest.mark.parametrize("seed", range(25))
def test_no_bundle_is_ever_older_than_it_truly_is_or_yet_to_arrive(machine, seed):
    draws = random.Random(seed)
    for _ in range(60):
        skew_s = draws.choice((0, 0, 0, -45 * DAY_S, 400 * DAY_S, 43200, 60 - machine.true_s))
        match draws.choice(("boot", "boot", "restart", "jump", "meet", "meet", "take", "wait")):
            case "boot":
                machine.boot(draws.choice((5, 4000, 9 * DAY_S)), skew_s, not skew_s and draws.random() < 0.3)
            case "restart":
                machine.true_s += draws.choice((1, 5000))
                machine.start()
            case "jump":
                machine.skew_s, machine.is_synchronised = skew_s, machine.is_synchronised and not skew_s
                machine.work()
            case "meet":
                machine.meet(draws.choice("ab"))
            case "take":
                machine.take_bundle()
            case "wait":
                machine.true_s += draws.uniform(0, 290)
        assert all(-1 <= counted_s <= true_s + 1 for counted_s, true_s in machine.ages())


@pytest.mark.parametrize("way", ["a neighbour", "the kernel", "the kernel, after a boot into 1970"])
def test_the_time_switched_off_counts_in_full_between_two_trusted_times(machine, way):
    machine.meet()
    machine.take_bundle()
    machine.boot(3 * DAY_S)
    machine.boot(2 * DAY_S, -machine.true_s if "1970" in way else 0, way == "the kernel")
    if way != "the kernel":
        assert machine.ages()[0][0] < 100
    if way == "a neighbour":
        machine.meet()
    elif "1970" in way:
        machine.skew_s, machine.is_synchronised = 0, True
        machine.work()
    ((counted_s, true_s),) = machine.ages()
    assert counted_s == pytest.approx(true_s, abs=1) and true_s > 5 * DAY_S


def test_the_time_for_which_only_the_agent_was_stopped_always_counts(machine):
    machine.take_bundle()
    machine.true_s += 5000
    machine.start()
    assert machine.ages() == [(pytest.approx(5000), 5000)]


def test_two_clocks_that_stood_still_together_do_not_confirm_each_other(machine):
    machine.take_bundle()
    machine.boot(DAY_S, skew_s=-DAY_S)
    assert (machine.clock.standing, machine.clock.off_s) == (Standing.UNSURE, None)
    machine.meet(skew_s=-DAY_S, standing=Standing.UNSURE)
    assert not machine.clock.is_trusted


def test_a_wait_for_a_receipt_goes_on_while_the_device_is_off(machine):
    kept = KeptBundles(machine.store)
    with machine.store.transaction():
        for name, due_s in (("waiting", 9000.0), ("confirmed", 0.0)):
            kept.write(Kept(name, due_s, 0, ""))
        kept.hasten(4000.0, now_s=1000.0)
        kept.hasten(None, now_s=1000.0)
    assert [each.due_s for each in kept.due_by(math.inf)] == [0, 3000]


@pytest.mark.parametrize(
    ("neighbours", "is_synchronised", "is_contradicted"),
    [
        ([(9e3, Standing.PLAUSIBLE)], False, True),
        ([(9e3, Standing.PLAUSIBLE)], True, False),
        ([(9e3, Standing.WRONG)], False, False),
        ([(9e3, Standing.UNSURE), (0, Standing.PLAUSIBLE)], False, False),
        ([(9e3, Standing.SYNCHRONISED), (0, Standing.PLAUSIBLE), (0, Standing.PLAUSIBLE)], False, True),
        ([(0, Standing.SYNCHRONISED), (9e3, Standing.PLAUSIBLE), (9e3, Standing.PLAUSIBLE)], False, False),
    ],
)
def test_whose_word_counts(neighbours, is_synchronised, is_contradicted):
    evidence = Evidence({str(place): Comparison(*each) for place, each in enumerate(neighbours)})
    assert evidence.is_contradicted(is_synchronised) == is_contradicted


@pytest.mark.parametrize(("state", "skew_s", "expected"), [(0, 0, True), (5, 0, False), (0, DAY_S, False)])
def test_the_kernel_is_believed_only_about_its_own_clock(monkeypatch, state, skew_s, expected):
    library, real_time = clock_trust.ctypes.CDLL(None), clock_trust.time.time

    def adjtimex(timex):
        assert library.adjtimex(timex) >= 0
        return state

    monkeypatch.setattr(clock_trust.ctypes, "CDLL", lambda _: SimpleNamespace(adjtimex=adjtimex))
    monkeypatch.setattr(clock_trust, "time", SimpleNamespace(time=lambda: real_time() + skew_s))
    assert clock_trust.is_synchronised() is expected
