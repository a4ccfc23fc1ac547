"""An agent that meets another version of the protocol says so, and nothing is handed over."""

import pytest

from pdtn_agent.bpv7 import bundles
from pdtn_agent.protocol.wire import PROTOCOL_VERSION
from pdtn_agent.tcpcl import messages as tcpcl
from pdtn_emulator.launchers.brokers import free_port
from support.bundles import sample
from support.command import command_line, pdtn_command
from support.devices import line_of
from support.peer import Peer

pytestmark = pytest.mark.slow
LATER = PROTOCOL_VERSION + 1


def start_as_later_version(device):
    script = f"import pdtn_agent.protocol.wire as w; w.PROTOCOL_VERSION = {LATER}; import pdtn.cli; pdtn.cli.main()"
    python, _, _, *arguments = command_line("agent", "--config", device.config)
    device.start([python, "-c", script, *arguments])


@pytest.mark.parametrize("caller", ["a", "b"])
def test_both_warn_and_keep_their_bundles_until_one_is_upgraded(sites, caller):
    a, b = sites.provision(line_of("a", "b")).values()
    sites.cable(*((a, b) if caller == "a" else (b, a))).plug()
    a.start()
    start_as_later_version(b)
    a.send(b"from a", "b")
    b.send(b"from b", "a")
    for device, peer, version in ((a, "b", LATER), (b, "a", PROTOCOL_VERSION)):
        refusals = device.status()["counts"]["refused_peers"]
        status = device.wait_for(lambda now, old=refusals: now["counts"]["refused_peers"] > old + 2, "more calls")
        warning = f"{peer!r} speaks protocol version {version}"
        assert warning in pdtn_command("status", "--config", device.config).stdout
        assert device.log.count(warning) == 1
        assert (status["queue"]["bundles"], status["counts"]["received"]) == (1, 0)
        assert status["neighbours"][peer]["version"]["protocol"] == version
    b.stop()
    b.start()
    assert (a.contents(1), b.contents(1)) == ([b"from b"], [b"from a"])
    assert a.status()["warnings"] == []


def test_an_agent_that_does_not_introduce_itself_speaks_version_1(sites):
    a, b = sites.provision(line_of("a", "b")).values()
    a.start()
    a.send(b"kept", "b")
    with Peer(a, b.folder) as old, pytest.raises((EOFError, OSError)):
        old.begin("dtn://b/")
        old.transfer(bundles.encode(sample(source="dtn://b/", destination="dtn://a/incoming")))
        old.expect(tcpcl.XferSegment)
    status = a.wait_for(lambda status: status["warnings"], "the warning")
    assert "'b' speaks protocol version 1" in status["warnings"][0]
    assert (status["queue"]["bundles"], status["counts"]["received"]) == (1, 0)


def test_another_version_is_also_noticed_over_the_broker(sites, mosquitto):
    a, b = sites.provision(line_of("a", "b"), broker=f"mqtts://localhost:{free_port()}").values()
    sites.cable(a, b)
    sites.start_broker(mosquitto)
    a.start()
    start_as_later_version(b)
    a.wait_for(lambda status: any(f"version {LATER}" in each for each in status["warnings"]), "the warning")
    b.stop()
    b.start()
    assert a.wait_for_routes()["warnings"] == []
    assert a.log.count("protocol version") == 1
