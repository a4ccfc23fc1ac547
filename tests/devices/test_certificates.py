"""Certificates that rustls can read, on devices that do not know the date, and peers that show none."""

import shutil
import ssl
import time
from datetime import UTC, datetime
from pathlib import Path

import pytest
from cryptography import x509

import pdtn
from pdtn_agent.certificate_dates import fitted_to_clock
from pdtn_emulator.launchers.brokers import free_port
from pdtn_emulator.provisioning import certificates
from support.devices import ALWAYS, line_of, loopback, start_all
from support.needs import require
from support.peer import Peer

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def valid_from(path):
    return x509.load_pem_x509_certificate(path.read_bytes()).not_valid_before_utc


def with_clock_stopped_at(date):
    """The words that run a command so. The `faketime` program would put a process of its own in between."""
    library = next(Path("/usr/lib").glob("*/faketime/libfaketime.so.1"), None)
    require(library, "faketime is not installed")
    return ["env", f"LD_PRELOAD={library}", f"FAKETIME={date}", "FAKETIME_DONT_FAKE_MONOTONIC=1", "TZ=UTC"]


def test_every_certificate_begins_with_1970(tmp_path):
    pdtn.provision(line_of("a", "b"), out="site", broker="mqtts://localhost")
    files = list((tmp_path / "site").glob("*/*.crt"))
    assert {file.name for file in files} == {"authority.crt", "node.crt", "broker.crt"}
    assert {valid_from(file) for file in files} == {EPOCH}


@pytest.mark.slow
@pytest.mark.parametrize("date", ["1970-01-01 00:00:00", "1969-12-31 10:00:00"])
def test_devices_without_a_clock_meet_each_other_and_their_broker(sites, mosquitto, date):
    a, b = sites.provision(line_of("a", "b"), broker=f"mqtts://localhost:{free_port()}").values()
    sites.start_broker(mosquitto)
    a.prefix = b.prefix = with_clock_stopped_at(date)
    start_all(a, b)
    status = a.wait_for(lambda status: status["broker"]["connected"] and status["neighbours"]["b"]["tls"], "TLS")
    assert status["clock"]["time"] < 600
    a.send(b"what day is it?", "b")
    assert b.contents(1) == [b"what day is it?"]


def test_dates_count_again_once_the_clock_is_set(monkeypatch):
    context = ssl.create_default_context()
    usual = context.verify_flags
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: -3600.0)
        assert fitted_to_clock(context).verify_flags != usual
    assert fitted_to_clock(context).verify_flags == usual


def test_provisioning_again_renews_certificates_of_1969_within_the_same_network(sites, monkeypatch, tmp_path):
    scenario = line_of("a", "b", "c")
    with monkeypatch.context() as patch:
        patch.setattr(certificates, "_FROM", datetime(1969, 1, 1, tzinfo=UTC))
        pdtn.provision(scenario, out="site")
    shutil.copytree(tmp_path / "site/b", tmp_path / "old")
    a, b, c = sites.provision(scenario).values()
    assert {valid_from(device.folder / "node.crt") for device in (a, b, c)} == {EPOCH}
    shutil.copytree(tmp_path / "old", b.folder, dirs_exist_ok=True)
    assert valid_from(b.folder / "node.crt").year == 1969
    assert a.settings["network"] == b.settings["network"]
    start_all(a, b, c)
    a.send(b"by way of the old one", "c")
    assert c.contents(1) == [b"by way of the old one"]


def test_only_a_peer_that_needs_no_tls_may_call_over_tls_without_a_certificate(sites):
    nodes = loopback("ours") | {"hardy": {"foreign": True, "tls": False}, "guest": {"foreign": True}}
    links = [{"between": ["ours", other], **ALWAYS} for other in ("hardy", "guest", "friend")]
    agent = sites.provision({"step": "1min", "duration": "1h", "links": links, "nodes": nodes})["ours"]
    agent.start()
    for name in ("guest", "friend"):
        with Peer(agent, certificates=True) as peer:
            assert not peer.begin(f"dtn://{name}/")
        agent.wait_for(lambda _, name=name: f"'dtn://{name}/' shows no certificate" in agent.log, "the refusal")
    with Peer(agent, certificates=True) as peer:
        assert peer.begin("dtn://hardy/")
        agent.wait_for_contact("hardy")
