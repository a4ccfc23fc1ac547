"""A village and a base that two buses join, on devices that are switched on only for their contacts."""

import itertools
import json
import random
import shutil
import time
from collections import Counter

import pdtn
from support.devices import loopback
from support.waiting import wait_until

HOUR_S, DAY_S = 3600, 86400
#: Each day's calls, as (hour, bus, stop).
CALLS = (6, "bus1", "village"), (9, "bus1", "base"), (18, "bus2", "village"), (21, "bus2", "base")
_POLICIES = "ranked", "scheduled", "opportunistic", "cgr"
_CLOCKS = "right", "right", "hours off", "weeks behind", "years ahead", "in 1970", "stops while off"


def two_buses():
    def link(hour, bus, stop):
        window = {"start": f"{hour}h", "end": f"{hour + 1}h", "probability": 0.95 if stop == "village" else 1}
        return {"between": [bus, stop], "period": "1d", "windows": [window]}

    nodes = loopback("village", "bus1", "bus2", "base")
    return {"step": "1h", "duration": "3d", "links": [link(*call) for call in CALLS], "nodes": nodes}


def skew_to(hour):
    """What to add to the real time for it to be ten minutes past that hour, counted from the coming midnight."""
    return (time.time() // DAY_S + 1) * DAY_S + hour * HOUR_S + 600 - time.time()


def boot_all(skews):
    for device, skew_s in skews.items():
        device.launch(device.on_faked_clock(skew_s))
    for device in skews:
        device.wait_for_answer()


def drop_first_tables(*devices):
    """As in a network that is too large for them."""
    for path in (device.folder / "node.json" for device in devices):
        node = json.loads(path.read_text())
        node["timetable"]["tables"] = {}
        path.write_text(json.dumps(node))


class FieldSoak:
    """Days of calls, with wrong clocks and replaced cards drawn from a seed, and an account of every bundle.

    At each call the stop must hand the bus all that it has, and get all that the bus has for it.
    """

    def __init__(self, sites, seed):
        self.policy, self._draws = _POLICIES[seed % len(_POLICIES)], random.Random(seed)
        self._devices = sites.provision(two_buses(), policy=self.policy)
        self._midnight_s = skew_to(0) + time.time()
        self._clocks = dict.fromkeys(self._devices, "right")
        self._last_read_s = dict.fromkeys(self._devices, self._midnight_s)
        self._hours = (24 * day + hour for day in itertools.count() for hour, _, _ in CALLS)
        #: By content: the bundle's id, its source, and whether it is reliable.
        self._sent = {}
        self._lost_with_card, self._arrivals, self._may_repeat = set(), Counter(), set()
        self._held = {name: set() for name in self._devices}
        self.faults = Counter()

    def _reading_s(self, name, true_s):
        match self._clocks[name]:
            case "hours off":
                # No device could notice that a neighbour is wrong by just as much as itself.
                return true_s + (9 + list(self._devices).index(name)) * HOUR_S
            case "weeks behind":
                return true_s - 45 * DAY_S
            case "years ahead":
                return true_s + 3000 * DAY_S
            case "in 1970":
                return 60
            case "stops while off":
                return self._last_read_s[name]
        return true_s

    def _replace_card(self, name):
        """What only this card held is lost. A reliable bundle is not, unless this was its source."""
        shutil.rmtree(self._devices[name].state, ignore_errors=True)
        for content, (bundle, source, is_reliable) in self._sent.items():
            if source == name if is_reliable else bundle in self._held[name]:
                self._lost_with_card.add(content)
            if is_reliable and name not in (source, "bus1", "bus2"):
                # The destination no longer knows that it has had it.
                self._may_repeat.add(content)
        self._held[name] = set()
        self.faults["replaced card"] += 1

    def _send(self, source):
        content, is_reliable = b"message %d" % len(self._sent), self._draws.random() < 0.5
        content += bytes(self._draws.choice((0, 0, 100_000)))
        to = "base" if source == "village" else "village"
        sent = self._devices[source].send(content, to, reliable=is_reliable, lifetime="90d")
        assert sent.bundle not in {bundle for bundle, _, _ in self._sent.values()}, f"{sent.bundle} was used before"
        self._sent[content] = sent.bundle, source, is_reliable

    def _call(self, bus_name, stop_name, sends):
        bus, stop = self._devices[bus_name], self._devices[stop_name]
        true_s = self._midnight_s + next(self._hours) * HOUR_S
        boot_all({each: self._reading_s(each.name, true_s) - time.time() for each in (bus, stop)})
        for _ in range(sends):
            self._send(stop_name)

        def is_done():
            # In the order in which a bundle and then its receipt would move, so that none slips between two looks.
            is_left = bus.status()["queue"]["by_destination"].get(stop_name)
            self._arrivals.update(stop.contents())
            return not is_left and not stop.status()["queue"]["bundles"]

        bus.wait_for_contact(stop_name)
        wait_until(lambda: is_done() and is_done(), f"the hand-over between {bus_name} and {stop_name}", patience_s=60)
        for each in (bus, stop):
            status = each.status()
            assert not status["counts"]["expired"] and not status["counts"]["dropped"], status
            self._last_read_s[each.name] = status["clock"]["time"]
            self._held[each.name] = {entry["bundle"] for entry in pdtn.queue(config=each.config)["bundles"]}
            # Most devices are switched off without a warning.
            (each.stop if self._draws.random() < 0.3 else each.kill)()
            self.faults["switched off"] += 1

    def run(self, days):
        """Returns the number of bundles with each fate."""
        names = list(self._devices)
        for _ in range(days):
            card_call = self._draws.choice(CALLS)
            for call in CALLS:
                name, clock = self._draws.choice(call[1:]), self._draws.choice(_CLOCKS)
                self._clocks[name] = clock
                self.faults["wrong clock"] += clock != "right"
                if call is card_call:
                    self._replace_card(self._draws.choice(names))
                self._call(*call[1:], sends=2)
        self._clocks = dict.fromkeys(names, "right")
        for _ in range(10):
            if missing := self._sent.keys() - self._arrivals.keys() - self._lost_with_card:
                for call in CALLS:
                    self._call(*call[1:], sends=0)
        assert not missing, [self._sent[content] for content in missing]
        return self._account()

    def _account(self):
        assert self._arrivals.keys() <= self._sent.keys()
        fates = Counter()
        for content in self._sent:
            count = self._arrivals[content]
            assert count < 2 or content in self._may_repeat, f"{self._sent[content]} arrived {count} times"
            fates[("lost with its card", "delivered once", "delivered again to a new card")[min(count, 2)]] += 1
        return fates
