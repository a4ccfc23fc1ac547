"""Rehearsed links, and nodes of another stack at their ends."""

import subprocess
import sys
from pathlib import Path

import pytest

import pdtn
from support.flooded_link import check_link
from support.rehearsals import ALWAYS, write_program

pytestmark = pytest.mark.realtime
#: It answers each bundle with the same bytes reversed. Its bundles and its MTCP are pyd3tn's.
ECHO = """
import json, os, socket
from pyd3tn.bundle7 import Bundle, serialize_bundle7
from pyd3tn.mtcp import MTCPConnection, MTCPSocket

(peer,) = json.loads(os.environ["PDTN_PEERS"])
layer, _, place = peer["address"].partition("://")
host, port = place.split(":")
listener = socket.create_server(("127.0.0.1", int(os.environ["PDTN_LISTEN"].split(":")[1])))
while True:
    with listener.accept()[0] as connection:
        while connection.recv(1, socket.MSG_PEEK):
            bundle = Bundle.parse(MTCPSocket(connection).recv_bundle())
            print(layer, peer["name"], len(bundle.payload_block.data))
            to = str(bundle.primary_block.source)
            answer = serialize_bundle7(os.environ["PDTN_EID"] + "echo", to, bundle.payload_block.data[::-1])
            with MTCPConnection(host, int(port)) as back:
                back.send_bundle(answer)
"""
ASKER = """
import os, pdtn
with pdtn.connect("asker") as endpoint:
    for data in (b"x", os.urandom(200), os.urandom(300_000)):
        endpoint.send(data, to="theirs", service="echo")
        answer = next(endpoint.messages())
        assert (answer.source, answer.service, answer.data) == ("theirs", "echo", data[::-1])
        answer.ack()
"""


def test_a_link_is_silent_while_closed_and_has_its_rate_and_light_time_while_open():
    check_link("process")


def arrival_over_a_slow_link(pace):
    links = [{"between": ["buoy", "shore"], "windows": [{"start": 4, "end": 44}], "rate": "2400bit/s"}]
    traffic = {"from": "buoy", "to": "shore", "at": 1, "size": 2000}
    result = pdtn.rehearse({"step": 4, "duration": 44, "links": links, "traffic": traffic}, pace=pace, out=f"at-{pace}")
    (row,) = result.bundles
    assert row.fate == "delivered", result.notes
    return row.arrived_at


def test_a_slow_link_delivers_alike_at_each_pace():
    """No pace may give the link more than its rate, or its agents more time than they will have in the field."""
    assert arrival_over_a_slow_link(8) == pytest.approx(arrival_over_a_slow_link(1), abs=8)


def test_bundles_pass_both_ways_with_pyd3tn_over_mtcp():
    # It pins another cbor2 than ours, so it is installed apart.
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--target", "pyd3tn", "pyd3tn==0.15.2"]
    subprocess.run(install, check=True, capture_output=True)
    write_program("echo.py", ECHO)
    write_program("asker.py", ASKER)
    theirs = {"foreign": True, "address": "mtcp://localhost", "run": "PYTHONPATH=pyd3tn python echo.py"}
    scenario = {
        "step": 1,
        "duration": 10,
        "links": [{"between": pair, **ALWAYS} for pair in (["far", "gate"], ["gate", "theirs"])],
        "nodes": {"far": {"run": "python asker.py"}, "theirs": theirs},
    }
    result = pdtn.rehearse(scenario, out="out")
    assert [each.status for each in result.rehearsal.programs] == [0, None], result.notes
    assert Path("out/logs/theirs.run-1.log").read_text() == "mtcp gate 1\nmtcp gate 200\nmtcp gate 300000\n"
    assert sorted((row.source, row.fate, row.hops) for row in result.bundles) == [
        *[("far", "delivered", 2)] * 3,
        *[("theirs", "delivered", 2)] * 3,
    ]
    assert all(pdtn.explain("out", row.id).stops[1].node == "gate" for row in result.bundles)
