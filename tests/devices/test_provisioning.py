"""What `pdtn provision` writes, and what the broker that it sets up lets through."""

import asyncio
import json
import re
import socket
import ssl
import stat
import subprocess
import sys
import time
from pathlib import Path

import aiomqtt
import pytest
import yaml

import pdtn
from pdtn_agent.device.config import load_config
from pdtn_agent.device.node_file import load_node_file
from pdtn_emulator.launchers.brokers import free_port
from support.broker import own_broker
from support.command import pdtn_command
from support.devices import line_of, start_all

HOUR_S = 3600


def settings_of(folder):
    return load_node_file(folder, load_config(folder / "agent.yaml")).settings


def test_a_node_gets_its_own_links_and_nobody_else_can_read_them(tmp_path):
    addresses = {name: {"address": f"{name}.local"} for name in "abcd"}
    site = pdtn.provision(line_of(*"abcd", nodes=addresses), out="site", broker="mqtts://base.local")
    assert {(link.a, link.b) for link in settings_of(site.nodes["b"].folder).links} == {("a", "b"), ("b", "c")}
    config = load_config(tmp_path / "site/b/agent.yaml")
    assert {name: each.address for name, each in config.nodes.items() if each.address} == {
        "a": "a.local",
        "c": "c.local",
    }
    assert config.listen == "0.0.0.0:4556"
    assert "pdtn agent --config" in (tmp_path / "site/b/pdtn-agent.service").read_text()
    paths = list((tmp_path / "site").rglob("*"))
    assert {stat.S_IMODE(path.stat().st_mode) for path in paths} == {0o600, 0o700}
    keys = [path.read_bytes() for path in paths if path.suffix == ".key"]
    assert len(set(keys)) == len(keys) == 4 + 2


def test_without_addresses_all_listen_on_loopback_and_a_relative_timetable_starts_now():
    began = time.time()
    site = pdtn.provision("paper", out="site")
    assert all(load_config(node.folder / "agent.yaml").listen.startswith("127.0.0.1:") for node in site.nodes.values())
    assert began - 1 <= site.start <= time.time()
    assert site.period is None


def test_start_moves_the_windows_and_periods_combine():
    def every(period):
        return {"between": ["a", "b"], "period": period, "windows": [{"start": "1h", "end": "2h"}], "rate": "16bit/s"}

    scenario = {"step": "1h", "duration": "1d", "links": [every("8h"), every("12h")]}
    site = pdtn.provision(scenario, out="site", start="2030-01-01T00:00Z")
    settings = settings_of(site.nodes["a"].folder)
    assert (site.start, site.period, settings.grid.steps, settings.repeats) == (1893456000, 24 * HOUR_S, 48, True)
    assert settings.links[0].windows[0].start_s == site.start + HOUR_S
    assert load_config(site.nodes["a"].folder / "agent.yaml").fragment == 2 * HOUR_S / 4


def test_provisioning_again_keeps_the_authority_and_the_state(tmp_path):
    def network():
        return load_config(pdtn.provision("paper", out="site").nodes["a"].folder / "agent.yaml").network

    first = network()
    (tmp_path / "site/a/state").mkdir()
    assert network() == first
    assert (tmp_path / "site/a/state").is_dir()
    with pytest.raises(pdtn.InputError, match="not from pdtn provision"):
        pdtn.provision("paper", out=tmp_path)


def test_provisioning_again_keeps_edits_and_says_so(tmp_path):
    scenario, path = line_of("a", "b", "c"), tmp_path / "site/b/agent.yaml"
    pdtn.provision(scenario, out="site")
    edited = path.read_text().replace("fragment: 60000", "fragment: 5kB  # a slow radio") + "keepalive: 9s\n"
    path.write_text(edited.replace(scenario["nodes"]["a"]["address"], "a.local"))
    edited = path.read_text()
    (note,) = [note for note in pdtn.provision(scenario, out="site").notes if "agent.yaml" in note]
    assert note == "site/b/agent.yaml keeps your fragment, nodes.a.address, keepalive"
    assert path.read_text() == edited

    scenario["nodes"] |= {"a": {"address": "127.0.0.1:1"}, "c": {"address": "127.0.0.1:2"}}
    for _ in range(2):
        notes = pdtn.provision(scenario, out="site").notes
        config = load_config(path)
        assert (config.fragment, config.keepalive) == (5000, 9)
        assert [config.nodes[name].address for name in "ac"] == ["a.local", "127.0.0.1:2"]
        assert path.with_name("agent.yaml.before").read_text() == edited
        assert any("keeps your" in note for note in notes)

    path.write_text("broker: {password: 'hunter2")
    with pytest.raises(pdtn.InputError, match="edits cannot be kept") as caught:
        pdtn.provision(scenario, out="site")
    assert "hunter2" not in str(caught.value) and "hunter2" in path.read_text()


def test_the_unit_finds_a_pdtn_in_a_virtual_environment_and_waits_for_one_that_is_missing(tmp_path):
    unit = (pdtn.provision(line_of("a", "b"), out="site").nodes["a"].folder / "pdtn-agent.service").read_text()
    keys = dict(re.findall(r"^(\w+)=(.*)$", unit.replace("%h", str(tmp_path)), re.M))
    folders = keys["Environment"].strip('"').removeprefix("PATH=").split(":")

    def start(folders):
        return subprocess.run(
            keys["ExecStart"].split(), env={"PATH": ":".join(folders)}, capture_output=True, text=True
        )

    assert str(start(folders[:1]).returncode) not in ["0", *keys["RestartPreventExitStatus"].split()]
    # On a device, pdtn may be anywhere. The unit's first lines say to link it.
    (tmp_path / "pdtn-node").mkdir()
    (tmp_path / "pdtn-node/pdtn").symlink_to(Path(sys.executable).with_name("pdtn"))
    assert "provisioned node" in start(folders[:1]).stderr


@pytest.mark.parametrize(
    ("section", "cause"),
    [
        ({"address": "a:port"}, "not an address"),
        ({"eid": "dtn://a/inbox"}, "not a node ID"),
        ({"eid": "dtn://b/"}, "the same eid"),
        ({"tls": False}, "foreign: true"),
    ],
)
def test_bad_nodes_are_named_and_nothing_is_written(tmp_path, section, cause):
    with pytest.raises(pdtn.InputError, match=cause):
        pdtn.provision(line_of("a", "b", nodes={"a": section}), out="site")
    assert not (tmp_path / "site").exists()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("keepalvie: 5s", "unknown field `keepalvie`"),
        ("probe: often", "not a time"),
        ("fragment: 1GB", "fragment must be"),
        ("format: 2", "another version"),
        ("name: z", "'z' is not among"),
        ("broker: {password: 'hunter2", r"agent\.yaml:\d+"),
    ],
)
def test_bad_settings_are_named_but_not_quoted(line, cause):
    path = pdtn.provision(line_of("a", "b"), out="site").nodes["a"].folder / "agent.yaml"
    path.write_text(path.read_text() + line + "\n")
    with pytest.raises(pdtn.InputError, match=cause) as caught:
        load_config(path)
    assert "hunter2" not in str(caught.value)


async def test_the_broker_holds_each_node_to_its_own_topics(sites, mosquitto):
    port = free_port()
    strangers = sites.provision(line_of("a", "b"), out="other", broker="mqtts://127.0.0.1")
    devices = sites.provision(line_of("a", "b", "c"), broker=f"mqtts://127.0.0.1:{port}")
    sites.start_broker(mosquitto)
    configs = {name: load_config(device.config) for name, device in devices.items()}
    prefix = f"pdtn/{configs['a'].network}"

    def client(name):
        return aiomqtt.Client("127.0.0.1", port, tls_context=configs[name].broker.tls_context(), timeout=60)

    async with client("a") as a, client("c") as c:
        await c.subscribe("#")
        for topic in ("b/adverts", "b/to/c", "a/adverts", "a/to/b", "a/to/c"):
            await a.publish(f"{prefix}/{topic}", qos=1)
        heard = await asyncio.wait_for(anext(c.messages), 60)
        assert heard.topic.value == f"{prefix}/a/to/c"
    stranger = load_config(strangers["a"].config).broker.tls_context()
    stranger.load_verify_locations(configs["a"].broker.ca_file)
    connection = stranger.wrap_socket(socket.create_connection(("127.0.0.1", port), 60), server_hostname="127.0.0.1")
    with connection, pytest.raises((ssl.SSLError, ConnectionError)):
        connection.recv(1)


@pytest.mark.slow
def test_the_password_of_a_users_own_broker_shows_nowhere_but_in_the_settings(sites, mosquitto, tmp_path, monkeypatch):
    monkeypatch.setenv("PDTN_BROKER_USERNAME", "site")
    monkeypatch.setenv("PDTN_BROKER_PASSWORD", "hunter2")
    (tmp_path / "two.yaml").write_text(yaml.safe_dump(line_of("a", "b")))
    with own_broker(mosquitto, tmp_path, "allow_anonymous false") as port:
        printed = pdtn_command("provision", "two.yaml", "--out=site", f"--broker=mqtt://127.0.0.1:{port}")
        a, b = sites.provision("two.yaml", broker=f"mqtt://127.0.0.1:{port}").values()
        start_all(a, b)
        status = a.wait_for(lambda status: status["broker"]["problem"], "the refusal")
    assert "authorized" in status["broker"]["problem"]
    assert a.settings["broker"]["password"] == "hunter2"
    assert "hunter2" not in printed.stdout + printed.stderr + a.log + json.dumps(status)
