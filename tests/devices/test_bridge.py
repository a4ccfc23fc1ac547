"""`pdtn bridge` between two sites, each with a real agent and a real Mosquitto."""

import contextlib
import json
import shutil
import sqlite3
import subprocess
import threading
import zlib

import pytest

import pdtn
from pdtn_agent.device.bridge import batches
from pdtn_agent.device.bridge.batches import Batch, Publication
from support.broker import LIMITS, own_broker
from support.command import command_line, pdtn_command
from support.devices import line_of, start_all
from support.needs import require
from support.waiting import wait_until


class Site:
    """A device, its broker, its bridge, and a `mosquitto_sub` that hears all."""

    def __init__(self, device, port, stack):
        self.device, self.port, self._stack = device, port, stack
        self._heard, self._log = device.folder / "heard", device.folder / "bridge.log"
        self._log.touch()
        self.publish("probe", "retained", retain=True)
        with self._heard.open("w") as file:
            self._run(["mosquitto_sub", "-h", "127.0.0.1", "-p", str(port), "-q", "1", "-t", "#", "-v"], stdout=file)
        wait_until(self._heard.read_text, "mosquitto_sub")

    def _run(self, command, **options):
        process = self._stack.enter_context(subprocess.Popen(command, **options))
        self._stack.callback(process.kill)
        return process

    @property
    def log(self):
        return self._log.read_text()

    def start_bridge(self, *arguments):
        before, url = self.log.count("connected to"), f"mqtt://127.0.0.1:{self.port}"
        command = command_line("bridge", "--config", self.device.config, "--broker", url, "--gather=0.1", "--json")
        with self._log.open("a") as log:
            self.bridge = self._run([*command, *arguments], stderr=log, stdout=subprocess.PIPE)
        wait_until(lambda: self.log.count("connected to") > before or self.bridge.poll() is not None, "the bridge")
        assert self.bridge.poll() is None, self.log

    def stop_bridge(self):
        self.bridge.terminate()
        assert self.bridge.wait(60) == 0, self.log
        return json.loads(self.bridge.stdout.read())

    def publish(self, topic, *values, retain=False):
        command = ["mosquitto_pub", "-h", "127.0.0.1", "-p", str(self.port), "-q", "1", "-t", topic, "-l"]
        subprocess.run(command + ["-r"] * retain, input="".join(f"{each}\n" for each in values), text=True, check=True)

    def heard(self):
        return self._heard.read_text().splitlines()[1:]

    def wait_for(self, line):
        wait_until(lambda: line in self.heard(), f"{line!r} at {self.device.name}")

    def is_in_queue(self, payload):
        """Whether the one bundle that waits at the agent ends with this message."""
        with contextlib.closing(sqlite3.connect(next(self.device.state.glob("bridge-*.db")))) as db:
            query = "SELECT publication FROM gathered JOIN batches ON serial = last"
            is_last = any(payload in row[0] for row in db.execute(query))
        return is_last and len(pdtn.queue(config=self.device.config)["bundles"]) == 1


@pytest.fixture
def two_sites(sites, mosquitto, tmp_path):
    require(shutil.which("mosquitto_pub"), "Mosquitto's clients are not installed")
    devices = list(sites.provision(line_of("farm", "office")).values())
    cable = sites.cable(*devices)
    start_all(*devices)
    with contextlib.ExitStack() as stack:
        ports = [stack.enter_context(own_broker(mosquitto, tmp_path, "allow_anonymous true")) for _ in devices]
        made = [Site(device, port, stack) for device, port in zip(devices, ports, strict=True)]
        yield *made, cable
        print(*(site.log for site in made))
        assert not any("Traceback" in site.log for site in made)


@pytest.mark.slow
def test_topics_cross_a_link_that_comes_and_goes_in_order_without_loss_or_loop(two_sites):
    farm, office, cable = two_sites
    out, back = ("--to=office", "--topic=sensors/#", "--topic=sensors/+"), ("--to=farm", "--topic=sensors/#")
    farm.start_bridge(*out)
    office.start_bridge(*back)
    farm.publish("private", "stays")
    farm.publish("sensors/é t", *range(300))
    cable.plug()
    office.wait_for("sensors/é t 299")
    cable.cut()
    farm.publish("sensors/é t", *range(300, 600))
    wait_until(lambda: farm.is_in_queue(b"599"), "the batch")
    # The broker keeps what comes while the bridge is dead, and the bridge what comes while the agent is.
    farm.bridge.kill()
    farm.publish("sensors/é t", *range(600, 900))
    farm.start_bridge(*out)
    farm.device.kill()
    farm.publish("sensors/é t", *range(900, 1200))
    assert office.stop_bridge()["published"] == 300
    farm.device.start()
    cable.plug()
    office.device.wait_for(lambda status: status["services"], "a batch")
    office.start_bridge(*back)
    office.wait_for("sensors/é t 1199")
    # Any echo would have gone ahead of this.
    office.publish("sensors/valve", "open", retain=True)
    farm.wait_for("sensors/valve open")
    farm.publish("sensors/end", "end")
    office.wait_for("sensors/end end")
    expected = [*(f"sensors/é t {number}" for number in range(1200)), "sensors/valve open", "sensors/end end"]
    assert office.heard() == expected
    assert farm.heard() == ["private stays", *expected]
    retained = ["mosquitto_sub", "-h", "127.0.0.1", "-p", str(farm.port), "-t", "sensors/#", "-C", "1"]
    assert subprocess.check_output(retained, timeout=120) == b"open\n"


@pytest.mark.slow
def test_what_waits_is_one_small_bundle_with_only_the_latest_values(two_sites):
    farm, office, cable = two_sites
    farm.start_bridge("--to=office", "--topic=#", "--latest=level/+")
    office.start_bridge()
    readings = [json.dumps({"sensor": "well", "depth": 20 + number % 7}) for number in range(500)]
    for turn in range(3):
        farm.publish("log", *readings)
        for tank in "ab":
            farm.publish(f"level/{tank}", *(f"{tank}{turn}.{number}" for number in range(10)))
        wait_until(lambda turn=turn: farm.is_in_queue(b"b%d.9" % turn), "the batch")
    (waiting,) = pdtn.queue(config=farm.device.config)["bundles"]
    assert waiting["size"] < 3 * len("".join(readings)) / 20
    cable.plug()
    office.wait_for("level/b b2.9")
    assert office.heard() == [
        "probe retained",
        *[f"log {each}" for each in readings] * 3,
        "level/a a2.9",
        "level/b b2.9",
    ]


@pytest.mark.slow
def test_batches_that_come_out_of_order_twice_or_broken_are_published_in_order_once(two_sites):
    farm, office, cable = two_sites
    cable.plug()
    office.start_bridge()

    def batch(after, last, settled=0):
        messages = [Publication("n", b"%d" % serial) for serial in range(after + 1, last + 1)]
        return batches.encode(Batch("stream", after, settled, 3600, [1] * len(messages), messages))

    with farm.device.connect("mqtt") as endpoint:
        for data in (batch(4, 6), b"junk", batch(0, 2), batch(0, 2), batch(0, 4), batch(8, 9), batch(9, 10, settled=8)):
            endpoint.send(data, to="office")
    office.wait_for("n 10")
    assert office.heard() == [f"n {serial}" for serial in (1, 2, 3, 4, 5, 6, 9, 10)]
    assert "can no longer come" in office.log and "passed over" in office.log
    office.stop_bridge()
    assert office.device.contents(1, service="mqtt") == [b"junk"]


@pytest.mark.slow
def test_a_broker_that_refuses_and_a_second_bridge_end_with_the_cause(two_sites, mosquitto, tmp_path):
    farm, *_ = two_sites
    with own_broker(mosquitto, tmp_path, "allow_anonymous false") as port:
        arguments = "bridge", "--config", farm.device.config, f"--broker=mqtt://127.0.0.1:{port}"
        assert "Not authorized" in pdtn_command(*arguments, status=1).stderr
        farm.start_bridge()
        assert "running on this service already" in pdtn_command(*arguments, status=1).stderr


@pytest.mark.slow
def test_a_message_over_the_brokers_limit_ends_the_bridge_and_is_kept(two_sites, mosquitto, tmp_path):
    farm, office, cable = two_sites
    cable.plug()
    farm.start_bridge("--to", "office", "--topic", "photo")
    farm.publish("photo", "x" * 200_000)
    for setting, words in zip(LIMITS, ("no message of more than 128,000 bytes", "a message of 200,000"), strict=True):
        with own_broker(mosquitto, tmp_path, "allow_anonymous true", f"{setting} 128000") as port:
            arguments = "bridge", "--config", office.device.config, f"--broker=mqtt://127.0.0.1:{port}"
            assert words in pdtn_command(*arguments, status=1, timeout=120).stderr
    office.start_bridge()
    office.wait_for("photo " + "x" * 200_000)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"to": "b"}, "both a node and a topic"),
        ({"to": "bb", "topics": "x"}, "did you mean 'b'"),
        ({"to": "a", "topics": "x"}, "is this node"),
        ({"to": "b", "topics": "a/#/b"}, "whole level"),
        ({"to": "b", "latest": "a+"}, "whole level"),
        ({"to": "b", "topics": "$SYS/#"}, "a broker's own"),
        ({"broker": "localhost"}, "is a URL"),
        ({"gather": "-1s"}, "negative"),
    ],
)
def test_bad_arguments_name_their_cause(tmp_path, options, cause):
    config = pdtn.provision(line_of("a", "b"), out="site").nodes["a"].folder / "agent.yaml"
    with pytest.raises(pdtn.InputError, match=cause):
        pdtn.bridge(config=config, stop=threading.Event(), **{"broker": "mqtt://127.0.0.1:1"} | options)


@pytest.mark.parametrize("data", [b"", b"pdtn mqtt 1\nxx", b"pdtn mqtt 1\n" + zlib.compress(b"\x91\x01")])
def test_what_is_no_batch_is_refused(data):
    with pytest.raises(ValueError, match=r"."):
        batches.decode(data)
