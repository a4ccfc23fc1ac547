"""What real agents cost: memory and CPU, a large file, many messages, writes, bridged bursts, a backlog, and modems.

All but the last two run on loopback. Those need root, for two network namespaces.
"""

import argparse
import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil

import pdtn
from pdtn_emulator.launchers.brokers import free_port

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support.bridges import Site
from support.broker import own_broker
from support.devices import Sites, line_of, reading, start_all
from support.modem import Modem
from support.namespaces import Hosts

_DAILY = [{"start": "8h", "end": "9h", "probability": 0.9}, {"start": "16h", "end": "17h", "probability": 0.8}]
_FILE_BYTES = 100_000_000
# The rate in bit/s, whether the scenario declares it, and the size of the file.
_MODEMS = (1000, True, 20), (1000, True, 3000), (1200, False, 3000), (2400, False, 20_000), (9600, True, 20_000)


def _wait_until(condition: Callable[[], object]) -> None:
    give_up_at = time.monotonic() + 600
    while time.monotonic() < give_up_at:
        with contextlib.suppress(pdtn.RunError):
            if condition():
                return
        time.sleep(0.1)
    raise SystemExit("the agents did not get there in ten minutes")


def _is_settled(config: Path) -> bool:
    status = pdtn.status(config=config)
    return status["broker"]["connected"] and not any(each["renewing"] for each in status["convergence"].values())


def _cpu_s(process: psutil.Process) -> float:
    times = process.cpu_times()
    return times.user + times.system


def _report_idle(label: str, process: psutil.Process, seconds: float) -> None:
    before_s = _cpu_s(process)
    time.sleep(seconds)
    share = (_cpu_s(process) - before_s) / seconds
    print(f"{label}: {process.memory_info().rss / 1e6:.1f} MB resident, {share:.2%} of a core", flush=True)


def _idle_and_relaying(seconds: float) -> None:
    scenario = {
        "step": "10min",
        "routing": {"policy": "ranked"},
        "duration": "2d",
        "links": [{"between": ["ferry", stop], "period": "1d", "windows": _DAILY} for stop in "ab"],
        "nodes": {name: {"address": f"127.0.0.1:{free_port()}"} for name in ("a", "ferry", "b")},
    }
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:

        def start(*command: object) -> psutil.Popen:
            process = stack.enter_context(psutil.Popen(list(map(str, command)), stderr=subprocess.DEVNULL))
            stack.callback(lambda: process.poll() is None and process.kill())
            return process

        site = pdtn.provision(scenario, out=folder, broker=f"mqtts://127.0.0.1:{free_port()}")
        configs = {name: node.folder / "agent.yaml" for name, node in site.nodes.items()}
        broker = start(shutil.which("mosquitto") or "/usr/sbin/mosquitto", "-c", site.broker)
        agents = {
            name: start(sys.executable, "-m", "pdtn", "agent", "--config", path) for name, path in configs.items()
        }
        _wait_until(lambda: all(map(_is_settled, configs.values())))
        _report_idle("idle, with the broker and two neighbours", agents["ferry"], seconds)

        content, began, before_s = os.urandom(_FILE_BYTES), time.monotonic(), _cpu_s(agents["ferry"])
        pdtn.send(content, to="b", config=configs["a"])
        _wait_until(lambda: pdtn.status(config=configs["b"])["inbox"]["files"])
        took_s, relay_s = time.monotonic() - began, _cpu_s(agents["ferry"]) - before_s
        print(f"{_FILE_BYTES / 1e6:.0f} MB over two hops: {took_s:.1f} s, with {relay_s:.1f} s of CPU at the relay")

        for process in (broker, agents["a"], agents["b"]):
            process.kill()
        _report_idle("idle after that, calling all three in vain", agents["ferry"], seconds)


def _writes(sites: Sites, count: int = 1000) -> None:
    """By the kernel's count, so the temporary folder must be on a disk."""
    a, b = sites.provision(line_of("a", "b"), out="writes").values()
    cable = sites.cable(a, b)
    cable.plug()
    start_all(a, b)
    a.wait_for_routes()

    def report(label: str, before: list[int]) -> list[int]:
        after = [a.written_bytes(), b.written_bytes(), cable.carried_bytes]
        sender, receiver, wire = ((new - old) / count for new, old in zip(after, before, strict=True))
        print(
            f"{label}: {sender / 1e3:.1f} kB at the sender, {receiver / 1e3:.1f} kB at the receiver, {wire:.0f} B sent"
        )
        return after

    counts = [a.written_bytes(), b.written_bytes(), cable.carried_bytes]
    for number in range(count):
        a.send(reading(number) + bytes(40), "b")
        b.recv(1)
        a.wait_for_empty_queue()
    counts = report("a reading of 100 B, sent, carried and taken by itself", counts)
    cable.cut()
    a.wait_for_contact("b", is_up=False)
    for number in range(count):
        a.send(reading(number) + bytes(40), "b")
    counts = report("in bulk: stored by `send`", counts)
    cable.plug()
    a.wait_for_empty_queue()
    counts = report("in bulk: carried", counts)
    b.recv(count)
    report("in bulk: taken by `recv`", counts)


_SENDER = """
import sys, pdtn
with pdtn.connect("readings", config=sys.argv[1]) as endpoint:
    print(flush=True)
    for number in range(int(sys.argv[2])):
        endpoint.send(b"%060d" % number, to="b")
"""


def _messages(sites: Sites, count: int = 10_000) -> None:
    """One program sends, and this one reads and acknowledges, each by one blocking call after another."""
    a, b = sites.provision(line_of("a", "b"), out="messages").values()
    start_all(a, b)
    a.wait_for_routes()
    processes = {"the sender's agent": psutil.Process(a.process.pid), "the reader's": psutil.Process(b.process.pid)}
    processes["the reader"] = psutil.Process()
    command = [sys.executable, "-c", _SENDER, str(a.config), str(count)]
    with b.connect("readings") as endpoint, psutil.Popen(command, stdout=subprocess.PIPE) as sender:
        sender.stdout.readline()
        processes["the sender"] = sender
        began, before_s = time.monotonic(), {name: _cpu_s(each) for name, each in processes.items()}
        for number, message in zip(range(count), endpoint.messages(timeout=60), strict=False):
            if message.data != reading(number):
                raise SystemExit(f"message {number} is {message.data!r}")
            message.ack()
        took_s = time.monotonic() - began
        costs = [f"{name} {(_cpu_s(each) - before_s[name]) / count * 1e6:.0f}" for name, each in processes.items()]
    print(f"{number + 1:,} messages of 60 B over one hop: {(number + 1) / took_s:,.0f} a second")
    print(f"microseconds of CPU for each: {', '.join(costs)}")
    for device in (a, b):
        _report_idle(f"{device.name}, idle after that", psutil.Process(device.process.pid), 6)


def _backlog(sites: Sites, hosts: Hosts, policy: str, count: int = 100_000, contact_s: float = 30) -> None:
    scenario = line_of("a", "b", nodes={"b": {"address": "192.0.2.2"}})
    a, b = sites.provision(scenario, out="backlog", policy=policy).values()
    for device in (a, b):
        device.prefix = hosts.add(device.name)
        device.configure(probe="2s")
    hosts.cable(a="192.0.2.1/24", b="192.0.2.2/24")
    hosts.throttle("a", "b", "250kbit", burst="4k")
    hosts.plug("a", "b", False)
    a.preload(count, "b")
    start_all(a, b)
    delivered = 0
    for contact in range(1, 4):
        before = sum(hosts.sent_bytes(*ends) for ends in ("ab", "ba"))
        hosts.plug("a", "b", True)
        time.sleep(contact_s)
        hosts.plug("a", "b", False)
        for device, peer in ((a, "b"), (b, "a")):
            device.wait_for_contact(peer, is_up=False)
        more = b.status()["inbox"]["files"] - delivered
        each = (sum(hosts.sent_bytes(*ends) for ends in ("ab", "ba")) - before) / max(1, more)
        print(f"contact {contact} delivers {more:,} of {count - delivered:,}, at {each:.0f} B each in frames both ways")
        delivered += more
    print(f"the source takes {psutil.Process(a.process.pid).memory_info().rss / 1e6:.0f} MB")


def _bridge(sites: Sites, mosquitto: str) -> None:
    """Each burst is published at full speed to a broker with default settings, and counted at the other site."""
    a, b = sites.provision(line_of("a", "b"), out="bridge").values()
    start_all(a, b)
    with contextlib.ExitStack() as stack:
        # The far broker's queue has no limit, so that only the bridges can lose anything.
        near, far = (
            Site(device, stack.enter_context(own_broker(mosquitto, a.folder, "allow_anonymous true", *lines)), stack)
            for device, lines in ((a, []), (b, ["max_queued_messages 0"]))
        )
        for count, size, qos in ((20_000, 8, 1), (20_000, 1000, 1), (20_000, 1000, 0), (200_000, 8, 1)):
            near.start_bridge("--to=b", "--topic=burst/#", "--gather=1")
            far.start_bridge()
            far.use_broker(far.port)
            began = time.monotonic()
            near.publish("burst/n", *(f"{number:0{size}}" for number in range(count)), qos=qos)
            sent_s = time.monotonic() - began
            # A message after the burst shows when the rest has come, if the broker has had room for it.
            while "burst/end end" not in far.heard()[-1:]:
                if far.rows("SELECT serial FROM published") >= near.rows("SELECT seq FROM sqlite_sequence"):
                    near.publish("burst/end", "end")
                time.sleep(1)
            took_s, arrived = time.monotonic() - began, len({line for line in far.heard() if "burst/n" in line})
            dropped = near.stop_bridge()["dropped"]
            far.stop_bridge()
            print(
                f"{count:,} messages of {size} B at QoS {qos}, published in {sent_s:.1f} s: {arrived:,} arrived "
                f"within {took_s:.0f} s, and the bridge says that the broker dropped {dropped:,}",
                flush=True,
            )


def _over_a_modem(bit_per_s: int, is_declared: bool, size: int) -> str:
    addresses = {"buoy": "10.9.0.1", "shore": "10.9.0.2"}
    link = {"profile": 0.9} | ({"rate": f"{bit_per_s}bit/s"} if is_declared else {})
    nodes = {"shore": {"address": addresses["shore"]}}
    with contextlib.ExitStack() as stack:
        hosts = stack.enter_context(contextlib.closing(Hosts()))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        sites = stack.enter_context(contextlib.closing(Sites(folder, prints_logs=False)))
        scenario = line_of(*addresses, link=link, step="1h", duration="2d", nodes=nodes)
        buoy, shore = map(sites.provision(scenario).get, addresses)
        for device in (buoy, shore):
            device.prefix = hosts.add(device.name)
            device.configure(probe="2s", state=str(folder / device.name))
        modem = stack.enter_context(contextlib.closing(Modem(hosts, addresses, bit_per_s)))
        start_all(buoy, shore)
        buoy.send(os.urandom(size), "shore")
        modem.is_up, began = True, time.monotonic()
        _wait_until(lambda: buoy.status()["neighbours"]["shore"]["in_contact"])
        met_s = time.monotonic() - began
        shore.recv(1, timeout=600)
        took = f"in contact after {met_s:.0f} s, delivered after {time.monotonic() - began:.0f} s"
    return f"{size:,} B at {bit_per_s:,} bit/s, {'declared' if is_declared else 'undeclared'}: {took}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="how long each idle spell is")
    parser.add_argument("--only", choices=["idle", "messages", "writes", "bridge", "backlog", "modems"])
    parser.add_argument("--mosquitto", default=shutil.which("mosquitto"), help="the broker's program, for the bridge")
    parser.add_argument("--policy", default="ranked", help="for the backlog")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_STATE_HOME"] = folder
        if arguments.only in (None, "idle"):
            _idle_and_relaying(arguments.seconds)
        if arguments.only in (None, "messages"):
            with contextlib.closing(Sites(Path(folder), prints_logs=False)) as sites:
                _messages(sites)
        if arguments.only in (None, "writes"):
            with contextlib.closing(Sites(Path(folder), prints_logs=False)) as sites:
                _writes(sites)
        if arguments.only in (None, "bridge"):
            with contextlib.closing(Sites(Path(folder), prints_logs=False)) as sites:
                _bridge(sites, arguments.mosquitto)
        if arguments.only == "backlog" or (arguments.only is None and os.geteuid() == 0):
            with (
                contextlib.closing(Hosts()) as hosts,
                contextlib.closing(Sites(Path(folder), prints_logs=False)) as sites,
            ):
                _backlog(sites, hosts, arguments.policy)
    if arguments.only == "modems" or (arguments.only is None and os.geteuid() == 0):
        # They mostly wait, so all run at once.
        with ThreadPoolExecutor(len(_MODEMS)) as threads:
            print(*threads.map(lambda each: _over_a_modem(*each), _MODEMS), sep="\n")


if __name__ == "__main__":
    main()
