"""A provisioned site whose agents are real processes."""

import contextlib
import json
import os
import secrets
import subprocess
import sys
import time
from itertools import pairwise
from pathlib import Path

import psutil
import yaml
from msgspec import structs

import pdtn
from pdtn_agent.bpv7 import blocks, bundles
from pdtn_agent.bpv7.bundles import EPOCH_S, BlockFlag, BlockType, WireBundle
from pdtn_agent.device.config import load_config
from pdtn_agent.device.directory import Directory
from pdtn_agent.device.translation import described
from pdtn_agent.protocol.bundles import Copy
from pdtn_agent.storage.base import Change
from pdtn_agent.storage.sqlite import SqliteStore
from pdtn_emulator.launchers.brokers import free_port
from support.cable import Cable
from support.command import command_line
from support.plans import RANKED
from support.slow_line import SlowLine
from support.waiting import wait_until

ALWAYS = {"profile": 1}
_BEGAN_S = int(time.time())


def loopback(*names):
    return {name: {"address": f"127.0.0.1:{free_port()}"} for name in names}


def line_of(*names, link=ALWAYS, **keys):
    links = [{"between": list(pair), **link} for pair in pairwise(names)]
    return {"step": "1min", "duration": "1h", "links": links, "nodes": loopback(*names)} | RANKED | keys


def reading(number):
    return b"%060d" % number


class Device:
    def __init__(self, name, folder):
        self.name, self.folder, self.config = name, folder, folder / "agent.yaml"
        self.prefix = []
        self.process = None
        self._log = folder.parent.parent / f"{folder.parent.name}-{folder.name}.log"

    @property
    def state(self):
        return Path(load_config(self.config).state)

    @property
    def store(self):
        return self.state / "store.db"

    @property
    def log(self):
        return self._log.read_text()

    @property
    def settings(self):
        return yaml.safe_load(self.config.read_text())

    def configure(self, **keys):
        self.config.write_text(yaml.safe_dump(self.settings | keys))

    def launch(self, command=None):
        with self._log.open("a") as log:
            command = command or command_line("agent", "--config", self.config)
            self.process = subprocess.Popen([*self.prefix, *command], stderr=log)

    def set_clock(self, skew_s):
        """For an agent that runs `on_faked_clock`."""
        (new := self._log.with_suffix(".new")).write_text(str(skew_s))
        new.replace(self._log.with_suffix(".skew"))

    def on_faked_clock(self, skew_s):
        """The command for a new boot of the device, with a clock that is off by so many seconds."""
        self.set_clock(skew_s)
        script = [sys.executable, "-P", Path(__file__).with_name("on_faked_clock.py")]
        return [*script, self._log.with_suffix(".skew"), secrets.token_hex(8), "agent", "--config", self.config]

    def start(self, command=None):
        self.launch(command)
        self.wait_for_answer()

    def wait_for_answer(self):
        def answers():
            assert self.process.poll() is None, self.log
            return self.try_status()

        wait_until(answers, f"the agent {self.name} to answer")

    def preload(self, count, to, source=None):
        """Put readings of 60 bytes into the store of a stopped agent, as `send` would have at 1 Hz but far sooner."""
        directory, now_s, change = Directory(load_config(self.config)), time.time(), Change()
        own_id = directory.members[source or self.name].eid
        head = WireBundle(
            destination=directory.endpoint(to),
            source=own_id,
            report_to=own_id,
            created_ms=0,
            sequence=0,
            lifetime_ms=30 * 86_400_000,
            payload=b"",
        )
        head = blocks.with_block(head, BlockType.HOP_COUNT, [255, 0], BlockFlag.IN_EVERY_FRAGMENT)
        head = blocks.with_block(head, BlockType.AGE, 0, BlockFlag.IN_EVERY_FRAGMENT)
        first_ms = (_BEGAN_S - EPOCH_S - 10 * 86400) * 1000
        for number in range(count):
            wire = structs.replace(head, created_ms=first_ms + 1000 * number, sequence=number, payload=reading(number))
            bundle = described(wire, directory, now_s - count + number)
            change.put.append((Copy(bundle, now_s), bundles.encode(wire)))
        self.state.mkdir(mode=0o700, parents=True, exist_ok=True)
        with contextlib.closing(SqliteStore(self.store)) as store:
            store.commit(change)

    def written_bytes(self):
        """What the agent has had the kernel write to a disk."""
        return psutil.Process(self.process.pid).io_counters().write_bytes

    def stop(self):
        self.process.terminate()
        assert self.process.wait(60) == 0, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()

    def status(self, bundle=None):
        return pdtn.status(bundle, config=self.config)

    def try_status(self):
        """None while the agent is down, as it is during a salvage."""
        with contextlib.suppress(pdtn.RunError):
            return self.status()

    def send(self, content, to, **options):
        return pdtn.send(content, to=to, config=self.config, **options)

    def connect(self, service):
        return pdtn.connect(service, config=self.config)

    def wait_for_state(self, sent, state):
        return wait_until(lambda: (status := self.status(sent.bundle))["state"] == state and status, state)

    def recv(self, count=None, timeout=120, **options):
        """Without a count, what is there now."""
        out = self.folder.parent.parent / f"received-{self.folder.name}"
        files = pdtn.recv(out, count=count, timeout=timeout if count else 0, config=self.config, **options)
        assert count in (None, len(files)), json.dumps(self.status())
        return files

    def contents(self, count=None, **options):
        return [file.path.read_bytes() for file in self.recv(count, **options)]

    def wait_for(self, condition, what):
        """The first status for which the condition holds."""
        return wait_until(lambda: condition(status := self.status()) and status, f"{what} at {self.name}")

    def wait_for_contact(self, peer, is_up=True):
        self.wait_for(lambda status: status["neighbours"][peer]["in_contact"] == is_up, f"contact with {peer}: {is_up}")

    def wait_for_routes(self):
        def converged(status):
            return all(each["converged"] and not each["renewing"] for each in status["convergence"].values())

        return self.wait_for(converged, "convergence")

    def wait_for_empty_queue(self):
        return self.wait_for(lambda status: not status["queue"]["bundles"], "an empty queue")


class Sites:
    """Whatever was started is ended, and no agent may have logged a traceback."""

    def __init__(self, folder, prints_logs=True):
        self._folder, self._prints_logs = folder, prints_logs
        self._devices = []
        self._brokers = []
        self._cables = []

    def provision(self, scenario, out="site", **options):
        self.site = pdtn.provision(scenario, out=self._folder / out, **options)
        devices = {name: Device(name, node.folder) for name, node in self.site.nodes.items()}
        return {name: self.adopt(device) for name, device in devices.items()}

    def adopt(self, device):
        if device.config.exists():
            device.configure(probe="0.1s")
        self._devices.append(device)
        return device

    def cable(self, caller, callee):
        self._cables.append(Cable(caller, callee))
        return self._cables[-1]

    def slow_line(self, caller, callee, *rates, **options):
        self._cables.append(SlowLine(caller, callee, *rates, **options))
        return self._cables[-1]

    def start_broker(self, program, prefix=()):
        with (self._folder / "broker.log").open("a") as log:
            self._brokers.append(subprocess.Popen([*prefix, program, "-c", self.site.broker], stderr=log))
        wait_until(
            lambda: (self._folder / "broker.log").read_text().count("running") >= len(self._brokers), "Mosquitto"
        )

    def stop_broker(self):
        self._brokers[-1].kill()
        self._brokers[-1].wait()

    def close(self):
        started = [device for device in self._devices if device.process]
        for process in (*self._brokers, *(device.process for device in started)):
            process.kill()
            process.wait()
        for cable in self._cables:
            cable.close()
        for device in started if self._prints_logs else ():
            print(f"--- {device.name}{os.linesep}{device.log[-4000:]}")
        assert not any("Traceback" in device.log for device in started)


def start_all(*devices):
    for device in devices:
        device.launch()
    for device in devices:
        device.wait_for_answer()
