"""Three real agents in a row under faults drawn from a seed, and an account of every bundle that was sent.

The seed fixes the files and the order and kind of the faults. Where each falls among the agents' work is up to the
machine, so a failure may need a few tries to come again.
"""

import contextlib
import random
import re
import subprocess
import threading
import time
from collections import Counter

import pdtn
from support.command import command_line
from support.devices import line_of
from support.disks import fill, zero
from support.field import boot_all
from support.waiting import wait_until

_DISK_BYTES = 8_000_000
_SIZES = (60, 60, 60, 2000, 40_000, 250_000)
_FILES_PER_FAULT = 12
_SKEWS_S = (0, 0, 11 * 3600, -45 * 86400, -1.5e9)


class Soak:
    def __init__(self, sites, disks, folder, seed):
        self._seed, self._draws, self._out = seed, random.Random(seed), folder / "out"
        self._devices = list(map(sites.provision(line_of("a", "relay", "b")).get, ("a", "relay", "b")))
        a, relay, b = self._devices
        self._cables = [sites.cable(a, relay), sites.cable(relay, b)]
        for device in self._devices:
            disks.mount(device.state, _DISK_BYTES)
        self._skews_s = dict.fromkeys(self._devices, 0)
        self._reader = None
        self._is_sending = True
        #: By file name. The bundle's id is None if `send` failed, and then the file may or may not arrive.
        self._sent = {}
        self._has_damaged_inbox = False
        self.faults = Counter()
        self.statuses = []

    def _content(self, name):
        draws = random.Random(f"{self._seed} {name}")
        return draws.randbytes(draws.choice(_SIZES))

    def _send(self):
        while self._is_sending:
            name = f"{len(self._sent):06d}"
            self._sent[name] = None
            with contextlib.suppress(pdtn.RunError):
                self._sent[name] = self._devices[0].send(self._content(name), "b", name=name).bundle
            time.sleep(0.03 if self._sent[name] else 0.15)

    def _revive(self):
        """As systemd would."""
        for device in self._devices:
            if (status := device.process.poll()) is not None:
                assert status in (1, -9), device.log
                device.launch(device.on_faked_clock(self._skews_s[device]))
        if self._reader is None or self._reader.poll() is not None:
            command = command_line("recv", "--config", self._devices[2].config, "--out", self._out)
            self._reader = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def _strike(self, kind):
        device, cable, share = self._draws.choice(self._devices), self._draws.choice(self._cables), self._draws.random()
        if kind == "kill an agent":
            device.kill()
        elif kind == "set a clock":
            self._skews_s[device] = self._draws.choice(_SKEWS_S)
            device.set_clock(self._skews_s[device])
        elif kind == "kill recv":
            self._reader.kill()
        elif kind == "cut a link":
            cable.plug(int(share * 100_000))
        elif kind == "fill a disk":
            fill(device.state)
        elif kind == "damage a page":
            self._has_damaged_inbox |= device.name == "b"
            with contextlib.suppress(OSError):
                zero(device.store, int(share * device.store.stat().st_size))
        self.faults[kind] += 1

    def _mend(self, chance):
        for cable in self._cables:
            if self._draws.random() < chance:
                cable.plug()
        for device in self._devices:
            if self._draws.random() < chance:
                (device.state / "filler").unlink(missing_ok=True)

    def _is_quiet(self):
        self._revive()
        time.sleep(0.2)
        # Upstream first, so that no bundle can slip between two looks.
        self.statuses = [device.try_status() for device in self._devices]
        return all(each and not each["queue"]["bundles"] and not each["inbox"]["files"] for each in self.statuses)

    def run(self, rounds):
        """Each round has every kind of fault once. Returns the number of bundles with each fate."""
        self._mend(1)
        boot_all(self._skews_s)
        self._devices[0].wait_for_routes()
        sender = threading.Thread(target=self._send)
        sender.start()
        try:
            self._revive()
            for _ in range(rounds):
                kinds = ["kill an agent", "set a clock", "kill recv", "cut a link", "fill a disk", "damage a page"]
                for kind in self._draws.sample(kinds, len(kinds)):
                    self._strike(kind)
                    enough = len(self._sent) + _FILES_PER_FAULT
                    wait_until(lambda enough=enough: self._revive() or len(self._sent) >= enough, "more traffic")
                    self._mend(0.4)
            self._is_sending = False
            sender.join()
            self._mend(1)
            # Twice, because a look may itself come upon damage, and the salvage then bring a bundle back.
            wait_until(lambda: self._is_quiet() and self._is_quiet(), "all queues to empty", patience_s=90)
        finally:
            print(*self.statuses, sep="\n")
            self._is_sending = False
            sender.join()
            if self._reader:
                self._reader.kill()
                self._reader.wait()
        return self._account()

    def _account(self):
        arrivals, fates = Counter(), Counter()
        for path in self._out.glob("[0-9]*"):
            arrivals[name := path.name.partition("-")[0]] += 1
            assert path.read_bytes() == self._content(name), f"{path} is not what was sent"
        damaged = {
            device.name: set(re.findall(r"the stored (?:bundle|file) (\S+) .*is damaged", device.log))
            for device in self._devices
        }
        for name, bundle in self._sent.items():
            if arrivals[name] > 1:
                # The page that said that it was taken is gone. Handing it over again is better than losing a file.
                assert self._has_damaged_inbox, f"{name} arrived {arrivals[name]} times"
                fates["delivered again after damage"] += 1
            elif arrivals[name]:
                fates["delivered once"] += 1
            elif bundle is None:
                fates["refused"] += 1
            else:
                assert any(bundle in each for each in damaged.values()), f"{name}, {bundle}, is lost without a word"
                fates["lost to damage, and logged"] += 1
        return fates
