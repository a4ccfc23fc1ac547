"""`pdtn send`, `recv` and `status` against real agents on loopback, which have no broker."""

import contextlib
import io
import json
import os
import random
import subprocess

import pytest

import pdtn
from pdtn_agent.device.app.client import Client
from pdtn_agent.device.app.ipc import Post, Take
from pdtn_agent.device.app.placing import safe_name
from support.command import command_line, csv_rows, pdtn_command, pdtn_json
from support.devices import Sites, line_of, start_all
from support.waiting import wait_until

MIDDLE = "Liège/2"


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    scenario = line_of("no", MIDDLE, "010")
    scenario["nodes"]["010"]["eid"] = "ipn:10.0"
    scenario["nodes"]["no"]["buffer"] = "5MB"
    with contextlib.closing(Sites(tmp_path_factory.mktemp("deep" * 7))) as sites:
        devices = sites.provision(scenario, out="site" * 20)
        start_all(*devices.values())
        for device in devices.values():
            device.wait_for_routes()
        yield devices["no"], devices[MIDDLE], devices["010"]


def test_a_file_crosses_two_hops_and_its_receipt_comes_back(line, tmp_path):
    first, _, last = line
    content = random.Random(1).randbytes(1_500_000)
    (tmp_path / "survey.bin").write_bytes(content)
    promise = "P(delay <= 5min) >= 0.99"
    sent = pdtn_json("send", "--config", first.config, "--to", "010", "--guarantee", promise, "--receipt", "survey.bin")
    assert (sent["probability"], sent["met"], sent["copies"], sent["fragments"]) == (1, True, 1, 25)
    wait_until(lambda: first.status(sent["bundle"])["state"] == "delivered", "the receipt")
    assert "delivered at" in pdtn_command("status", sent["bundle"], "--config", first.config).stdout
    # Nobody was listening when it came.
    printed = pdtn_command("recv", "--config", last.config, "--out", "in", "--count", 1).stdout
    assert printed == "in/survey.bin\n"
    assert (tmp_path / "in/survey.bin").read_bytes() == content
    assert last.recv() == []


def test_standard_input_and_the_variable_for_the_settings(line):
    first, _, last = line
    environment = os.environ | {"PDTN_CONFIG": str(last.config)}
    printed = pdtn_command("send", "--to", "no", input="hello", env=environment).stdout
    (file,) = first.recv(1)
    assert (file.bundle, file.source, file.path.read_bytes()) == (printed.split()[0], "010", b"hello")
    assert "100.0%" in printed


def test_an_empty_file_and_one_to_oneself(line):
    first, middle, _ = line
    first.send(b"", MIDDLE)
    assert middle.send(io.BytesIO(b"note"), MIDDLE).probability == 1
    assert sorted(middle.contents(2)) == [b"", b"note"]


def test_a_name_never_chooses_where_a_file_goes(line, tmp_path):
    first, middle, _ = line
    out = tmp_path / "out"
    out.mkdir()
    (out / "taken").write_text("mine")
    (out / "link").symlink_to(tmp_path / "target")
    names = ["../escape", str(tmp_path / "absolute"), "..", ".bashrc", "taken", "link", "a\\b\n\x00c", "é" * 255]
    for name in names:
        first.send(name.encode(), MIDDLE, name=name)
    files = pdtn.recv(out, count=len(names), timeout=120, config=middle.config)
    assert {file.name: file.path.read_text() for file in files} == {name: name for name in names}
    assert {file.path.parent for file in files} == {out}
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert (out / "taken").read_text() == "mine"
    assert not list(out.glob(".*"))


@pytest.mark.parametrize(("name", "safe"), [("a.txt", "a.txt"), ("-rf", "rf"), ("C:\\x\\y?", "y_"), ("/", "")])
def test_safe_names(name, safe):
    assert safe_name(name) == safe


def test_a_file_stays_in_the_inbox_if_its_reader_breaks_off(line):
    first, middle, _ = line
    first.send(b"keep me", MIDDLE)
    with contextlib.closing(Client(middle.config)) as reader:
        assert reader.request(Take(None))["size"] == 7
        assert middle.recv() == []
    assert middle.contents(1) == [b"keep me"]


def test_nothing_leaves_if_the_sender_breaks_off(line):
    first, middle, _ = line
    with contextlib.closing(Client(first.config)) as sender, pytest.raises(pdtn.RunError, match="shrank"):
        sender.send(Post(MIDDLE, 500_000), io.BytesIO(bytes(400_000)))
    first.send(b"next", MIDDLE)
    assert middle.contents(1) == [b"next"]
    assert middle.status()["inbox"] == {"files": 0, "bytes": 0, "partial": 0, "partial_bytes": 0}


def test_status_shows_neighbours_tables_queue_convergence_and_clock(line):
    first, _, _ = line
    status = pdtn_json("status", "--config", first.config)
    assert status["neighbours"].keys() == {MIDDLE}
    assert status["neighbours"][MIDDLE]["tls"] is True
    (interval,) = status["tables"]["010"]
    assert interval["next_hops"] == [MIDDLE]
    assert interval["start"] <= status["clock"]["time"] <= interval["end"] - 3600
    text = pdtn_command("status", "--config", first.config).stdout
    assert all(word in text for word in ("clock", "queue", "converged", MIDDLE))


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"to": "01"}, pdtn.InputError, "did you mean '010'"),
        ({"guarantee": "P(delay < 1h)"}, pdtn.InputError, "expected '<='"),
        ({"lifetime": "-1h"}, pdtn.InputError, "lifetime"),
        ({"lifetime": "soon"}, pdtn.InputError, "not a time"),
        ({"content": "missing.txt"}, pdtn.InputError, "cannot read missing.txt"),
        ({"content": bytes(6_000_000)}, pdtn.RunError, "buffer"),
    ],
)
def test_a_bad_send_names_its_cause(line, options, error, cause):
    with pytest.raises(error, match=cause):
        line[0].send(**{"content": b"x", "to": "010"} | options)


def test_exit_statuses(line):
    first, _, _ = line
    assert "has not sent" in pdtn_command("status", "nothing", "--config", first.config, status=2).stderr
    assert "running" in pdtn_command("agent", "--config", first.config, status=1).stderr
    waited = pdtn_command("recv", "--config", first.config, "--out=in", "--count=1", "--timeout=0", "--json", status=1)
    assert json.loads(waited.stdout) == {"files": []}


def test_sigterm_ends_an_agent_cleanly_and_its_contacts_can_be_learned_from(sites):
    a, b = sites.provision(line_of("a", "b, the second")).values()
    start_all(a, b)
    a.wait_for_routes()
    listener = subprocess.Popen(command_line("recv", "--config", b.config, "--out=in"), stdout=subprocess.PIPE)
    with listener:
        a.send(b"x", b.name)
        assert listener.stdout.readline()
        since = a.status()["neighbours"][b.name]["since"]
        b.stop()
        assert listener.wait(60) == 1
    a.wait_for_contact(b.name, is_up=False)
    for device in (a, b):
        last = csv_rows(device.state / "contacts.csv")[-1]
        assert {last["a"], last["b"]} == {a.name, b.name}
        assert since - 5 < float(last["start"]) < float(last["end"])
    assert pdtn.contacts(a.state / "contacts.csv").nodes == 2
    with pytest.raises(pdtn.RunError, match="no agent is running"):
        b.status()


@pytest.mark.slow
def test_a_file_that_was_half_stored_at_a_kill_is_withdrawn(sites, tmp_path):
    a, _ = sites.provision(line_of("a", "b")).values()
    a.configure(fragment=256)
    a.start()
    kept = a.send(bytes(1000), "b")
    (tmp_path / "large").write_bytes(bytes(50_000_000))
    with subprocess.Popen(command_line("send", "--config", a.config, "--to=b", "large")) as sender:
        a.wait_for(lambda status: status["queue"]["bundles"] > 10, "the first fragments")
        a.kill()
        assert sender.wait(60) == 1
    a.start()
    assert a.status()["queue"]["bundles"] == a.status(kept.bundle)["held"] == 4


@pytest.mark.slow
def test_a_full_relay_holds_senders_back_and_nothing_is_lost(sites):
    scenario = line_of("a", "relay", "b")
    scenario["nodes"]["relay"]["buffer"] = "200kB"
    a, relay, b = map(sites.provision(scenario).get, ("a", "relay", "b"))
    start_all(a, relay, b)
    a.wait_for_routes()
    b.kill()
    content = random.Random(2).randbytes(2_000_000)
    a.send(content, "b")
    assert relay.wait_for(lambda status: status["queue"]["bundles"] >= 3, "a full buffer")["queue"]["bytes"] <= 200_000
    b.start()
    assert b.contents(1) == [content]
