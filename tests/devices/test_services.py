"""Programs on `pdtn.connect`, against real agents on loopback."""

import asyncio
import contextlib
import random
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import pdtn
from support.command import pdtn_command, pdtn_json
from support.devices import Sites, line_of, start_all
from support.waiting import wait_until

PATIENCE_S = 120


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """`b` goes by numbers."""
    scenario = line_of("a", "b")
    scenario["nodes"]["b"]["eid"] = "ipn:2.0"
    with contextlib.closing(Sites(tmp_path_factory.mktemp("services"))) as sites:
        a, b = sites.provision(scenario).values()
        start_all(a, b)
        a.wait_for_routes()
        yield a, b


def first(endpoint):
    return next(endpoint.messages(timeout=PATIENCE_S))


def test_a_request_and_its_reply_reach_only_their_own_services(pair):
    a, b = pair
    with a.connect("Zähler 1/a%20") as client, b.connect(7) as server, b.connect(8) as bystander:
        before = time.time()
        sent = client.send(b"ask", to="b", service=7, priority=1)
        request = first(server)
        assert (request.data, request.source, request.service) == (b"ask", "a", "Zähler 1/a%20")
        assert request.bundle == sent.bundle
        assert before - 1 < request.created < time.time() + 1
        request.reply(b"answer")
        request.ack()
        answer = first(client)
        assert (answer.data, answer.source, answer.service) == (b"answer", "b", 7)
        answer.ack()
        answer.ack()
        assert [list(each.messages(timeout=0)) for each in (client, server, bystander)] == [[], [], []]
    assert a.status()["services"] == b.status()["services"] == {}


def test_a_message_comes_again_until_it_is_acknowledged_and_the_urgent_first(pair):
    a, _ = pair
    large = random.Random(0).randbytes(200_000)
    with a.connect("notes") as endpoint:
        for data, priority in ((b"", 0), (large, 0), (b"urgent", 2), (b"later", -1)):
            endpoint.send(data, to="a", priority=priority)
        a.wait_for(lambda status: status["services"] == {"notes": 4}, "all four")
        held = list(endpoint.messages(timeout=0))
        assert [each.data for each in held] == [b"urgent", b"", large, b"later"]
        held[1].ack()
        assert a.recv() == []
    with a.connect("notes") as endpoint:
        again = [first(endpoint) for _ in range(3)]
        assert [each.data for each in again] == [b"urgent", large, b"later"]
        for each in again:
            each.ack()


def test_send_and_recv_take_a_service_and_recv_leaves_the_others_alone(pair, tmp_path):
    a, _ = pair
    for service in ("one", "two", "three"):
        pdtn_command("send", "--config", a.config, "--to=a", "--service", service, input=service)
    with a.connect("three") as endpoint:
        message = first(endpoint)
        assert message.service is None
        message.reply(b"to the inbox")
        message.ack()
    taken = pdtn_json("recv", "--config", a.config, "--out=in", "--service=two", "--count=1")
    assert [(tmp_path / each["path"]).read_text() for each in taken["files"]] == ["two"]
    assert a.contents(1) == [b"to the inbox"]
    assert pdtn_json("recv", "--config", a.config, "--out=in", "--timeout=0") == {"files": []}
    assert (
        "not for both"
        in pdtn_command("recv", "--config", a.config, "--out=in", "--all", "--service=one", status=2).stderr
    )
    taken = pdtn_json("recv", "--config", a.config, "--out=in", "--all", "--count=1")
    assert [(tmp_path / each["path"]).read_text() for each in taken["files"]] == ["one"]


async def test_an_async_endpoint_sends_while_it_waits_and_loses_nothing_to_a_cancelled_wait(pair):
    a, b = pair
    async with a.connect("async") as client, b.connect(9) as server:
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(anext(client.messages()), 0.01)

        async def serve():
            async for message in server.messages():
                await message.reply(message.data.upper())
                await message.ack()

        serving = asyncio.create_task(serve())
        await asyncio.gather(*(client.send(word, to="b", service=9) for word in (b"x", b"y", b"z")))
        answers = []
        async for message in client.messages(timeout=PATIENCE_S):
            answers.append(message.data)
            await message.ack()
            if len(answers) == 3:
                break
        assert sorted(answers) == [b"X", b"Y", b"Z"]
        assert [each async for each in client.messages(timeout=0)] == []
    await serving


def test_a_reader_that_has_stopped_holds_up_no_other(pair):
    a, _ = pair
    with a.connect("stuck") as stuck, a.connect("stuck") as colleague, a.connect("lively") as lively:
        lively.send(bytes(5_000_000), to="a", service="stuck")
        a.wait_for(lambda status: status["services"] == {"stuck": 1}, "the large one")
        # It asks, and then reads none of the answer.
        stuck._reading._client._write(b'{"type": "borrow", "service": "stuck", "wait_s": null}\n')
        stuck._reading._client._lines.peek(1)
        lively.send(b"mine", to="a")
        lively.send(b"ours", to="a", service="stuck")
        for endpoint, data in ((lively, b"mine"), (colleague, b"ours")):
            message = first(endpoint)
            assert message.data == data
            message.ack()
    assert a.contents(1, service="stuck") == [bytes(5_000_000)]


def test_closing_ends_a_wait_in_another_thread(pair):
    endpoint = pair[0].connect("idle")
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(list, endpoint.messages())
        wait_until(endpoint._reading._lock.locked, "the wait")
        endpoint.close()
        assert waiting.result(PATIENCE_S) == []
    with pytest.raises(pdtn.RunError, match="closed"):
        endpoint.send(b"", to="a")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"data": "text"}, "bytes, and not str"),
        ({"to": "bb"}, "did you mean 'b'"),
        ({"to": "b"}, "its services are numbers"),
        ({"to": "b", "service": 64}, "the agents' own"),
        ({"service": "pdtn"}, "the agents' own"),
        ({"service": ""}, "no name for a service"),
        ({"service": "a\nb"}, "control character"),
        ({"service": "é" * 100}, "over 200 characters"),
        ({"service": 1.5}, "a name or a number"),
        ({"to": "dtn://a/x", "service": "y"}, "names a service already"),
        ({"priority": "high"}, "whole number"),
        ({"priority": 10**10}, "a priority is from"),
        ({"lifetime": "soon"}, "not a time"),
    ],
)
def test_a_bad_message_names_its_cause_and_the_endpoint_keeps_what_it_holds(pair, options, cause):
    with pair[0].connect("careful") as endpoint:
        endpoint.send(b"held", to="a")
        held = first(endpoint)
        with pytest.raises(pdtn.InputError, match=cause):
            endpoint.send(**{"data": b"x", "to": "a"} | options)
        assert list(endpoint.messages(timeout=0)) == []
        held.ack()
    assert pair[0].status()["services"] == {}


def test_a_service_that_the_node_cannot_have_is_refused_at_once(pair):
    with pytest.raises(pdtn.InputError, match="numbers"):
        pair[1].connect("readings")
    assert "numbers" in pdtn_command("recv", "--config", pair[1].config, "--out=in", "--service=x", status=2).stderr


# It notes each message before it acknowledges it. With a number, it dies with that message in hand and not noted.
READER = """
import os, sys, pdtn
service, config, out, fatal = sys.argv[1:]
with pdtn.connect(service, config=config) as endpoint, open(out, "ab", buffering=0) as file:
    for count, message in enumerate(endpoint.messages()):
        if count == int(fatal):
            os.kill(os.getpid(), 9)
        file.write(message.data + b"\\n")
        message.ack()
"""


@pytest.mark.slow
def test_three_services_get_exactly_their_own_over_a_ferry_despite_kills(sites, tmp_path):
    count, services = 10_000, ("heat", "wind", "rain")
    scenario = line_of("camp", "ferry", "base", link={"profile": 0.5})
    camp, ferry, base = map(sites.provision(scenario).get, ("camp", "ferry", "base"))
    near, far = sites.cable(camp, ferry), sites.cable(ferry, base)
    near.plug()
    far.plug()
    start_all(camp, ferry, base)
    for device in (camp, ferry):
        device.wait_for_routes()
    far.cut()
    expected = {service: [f"{service} {number}".encode() for number in range(count)] for service in services}

    def send(service):
        with camp.connect(service) as endpoint:
            for data in expected[service]:
                endpoint.send(data, to="base")

    with ThreadPoolExecutor() as pool:
        list(pool.map(send, services))
    camp.wait_for_empty_queue()
    near.cut()
    far.plug()

    with contextlib.ExitStack() as stack:

        def read(service, fatal=-1):
            command = [sys.executable, "-c", READER, service, base.config, tmp_path / service, str(fatal)]
            reader = stack.enter_context(subprocess.Popen(command))
            stack.callback(reader.kill)
            return reader

        doomed = read("heat", fatal=1000)
        for service in services[1:]:
            read(service)
        assert doomed.wait(PATIENCE_S) == -9
        base.kill()
        base.start()
        read("heat")

        def lines(service):
            return (tmp_path / service).read_bytes().splitlines()

        for service in services:
            wait_until(lambda service=service: len(set(lines(service))) == count, service, patience_s=400)
        base.wait_for(lambda status: not status["inbox"]["files"], "the last acknowledgements")
    assert {service: sorted(lines(service)) for service in services} == {
        service: sorted(each) for service, each in expected.items()
    }
