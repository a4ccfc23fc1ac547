"""A site with a bridge, and a relay that makes a real Mosquitto answer as other brokers do."""

import contextlib
import itertools
import json
import os
import shutil
import signal
import socket
import sqlite3
import subprocess
import threading

import pdtn
from pdtn_agent.device.bridge import batches
from pdtn_agent.device.bridge.batches import Batch
from support.command import command_line
from support.needs import require
from support.processes import family_of
from support.waiting import wait_until

CONNACK, PUBLISH, PUBACK, SUBSCRIBE = 2, 3, 4, 8


class Site:
    """A device, its broker, its bridge, and a `mosquitto_sub` that hears all."""

    def __init__(self, device, port, stack):
        require(shutil.which("mosquitto_pub"), "Mosquitto's clients are not installed")
        self.device, self._stack, self._fed = device, stack, 0
        self._heard, self._log = device.folder / "heard", device.folder / "bridge.log"
        self._log.touch()
        self._listener = None
        self.use_broker(port)

    def use_broker(self, port, retains=True, qos=1):
        """What was heard from an earlier broker is forgotten."""
        self.port, self._address = port, ("-h", "127.0.0.1", "-p", str(port))
        if retains:
            self.publish("probe", "retained", retain=True, qos=qos)
        if self._listener:
            self._listener.kill()
            self._listener.wait()
        with self._heard.open("w") as file:
            self._listener = self._run(["mosquitto_sub", *self._address, "-q", str(qos), "-t", "#", "-v"], stdout=file)
        wait_until(lambda: self._heard.read_text() or (not retains and self.publish("probe", "", qos=qos)), "a probe")

    def _run(self, command, **options):
        process = self._stack.enter_context(subprocess.Popen(command, **options))
        self._stack.callback(process.kill)
        return process

    @property
    def log(self):
        return self._log.read_text()

    def start_bridge(self, *arguments, port=None):
        """It runs on the same clock as the agent."""
        before, url = self.log.count("connected to the"), f"mqtt://127.0.0.1:{port or self.port}"
        command = command_line("bridge", "--config", self.device.config, "--broker", url, "--gather=0.1", "--json")
        with self._log.open("a") as log:
            self.bridge = self._run([*self.device.prefix, *command, *arguments], stderr=log, stdout=subprocess.PIPE)
        wait_until(lambda: self.log.count("connected to the") > before or self.bridge.poll() is not None, "the bridge")
        assert self.bridge.poll() is None, self.log

    def stop_bridge(self):
        self.bridge.terminate()
        assert self.bridge.wait(60) == 0, self.log
        return json.loads(self.bridge.stdout.read())

    def publish(self, topic, *values, retain=False, qos=1, properties=()):
        command = ["mosquitto_pub", *self._address, "-q", str(qos), "-t", topic, "-l"]
        for each in properties:
            command += ["-V", "5", "-D", "publish", *each.split()]
        # mosquitto_pub ends too soon if it is given more lines than there are packet identifiers.
        for first in range(0, len(values), 60_000):
            lines = "".join(f"{each}\n" for each in values[first : first + 60_000])
            subprocess.run(command + ["-r"] * retain, input=lines, text=True, check=True)

    def heard(self):
        lines = self._heard.read_text().splitlines()[1:]
        return [line for line in lines if line != "probe (null)"]

    def wait_for(self, line):
        wait_until(lambda: line in self.heard(), f"{line!r} at {self.device.name}")

    def is_in_queue(self, payload):
        """Whether the one bundle that waits at the agent ends with this message."""
        is_last = any(
            payload in row[0] for row in self.rows("SELECT publication FROM gathered JOIN batches ON serial = last")
        )
        return is_last and len(pdtn.queue(config=self.device.config)["bundles"]) == 1

    def reload_broker(self):
        """On SIGHUP, Mosquitto reads its access rules again."""
        (broker,) = [each for each, line in family_of(os.getpid()).items() if f"-{self.port}.conf" in " ".join(line)]
        broker.send_signal(signal.SIGHUP)

    def rows(self, query):
        with contextlib.closing(sqlite3.connect(next(self.device.state.glob("bridge-*.db")))) as db, db:
            return db.execute(query).fetchall()

    def feed(self, *publications):
        """Send this site's bridge the next batch of a stream, from its own node."""
        batch = Batch("fed", self._fed, self._fed, 3600, [1] * len(publications), list(publications))
        self._fed += len(publications)
        with self.device.connect("feeder") as endpoint:
            endpoint.send(batches.encode(batch), to=self.device.name, service="mqtt")

    def retained(self, topic_filter, form="%t %p"):
        """A broker sends a new subscriber what it retains in the order of the filters, so its version comes last."""
        filters = "-t", topic_filter, "-t", "$SYS/broker/version"
        command = ["mosquitto_sub", *self._address, "-V", "5", *filters, "-F", f"%t|{form}"]
        lines = (
            line.rstrip("\n").split("|", 1) for line in self._run(command, stdout=subprocess.PIPE, text=True).stdout
        )
        return [shown for _, shown in itertools.takewhile(lambda line: not line[0].startswith("$"), lines)]


def packet(kind, body):
    """The body must be shorter than 128 bytes."""
    return bytes([kind << 4, len(body)]) + body


@contextlib.contextmanager
def meddling_relay(port, meddle):
    """Yields a port that leads to the broker's. `meddle(kind, packet)` sees each packet of both directions.

    It returns the bytes to pass on and the bytes to send back, or raises ConnectionError to hang up.
    """

    def carry(source, target):
        with contextlib.suppress(OSError, IndexError), source.makefile("rb") as reader:
            while head := reader.read(2):
                while head[-1] & 0x80:
                    head += bytes([reader.read(1)[0]])
                size = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[1:]))
                onward, back = meddle(head[0] >> 4, head + reader.read(size))
                target.sendall(onward)
                source.sendall(back)
        for end in (source, target):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def accept():
        with contextlib.suppress(OSError):
            while near := ends.enter_context(listener.accept()[0]):
                far = ends.enter_context(socket.create_connection(("127.0.0.1", port)))
                for pair in ((near, far), (far, near)):
                    threading.Thread(target=carry, args=pair, daemon=True).start()

    with contextlib.ExitStack() as ends, socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield listener.getsockname()[1]
        listener.shutdown(socket.SHUT_RDWR)
