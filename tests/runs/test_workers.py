"""Nodes packed into workers: what goes in bulk, and what a bulk may claim."""

import asyncio

import pytest

import pdtn
from pdtn_agent.emulated.groups import GroupConnection
from pdtn_agent.mqtt import BrokerAddress, Connection
from pdtn_agent.protocol import wire
from pdtn_agent.protocol.routing import Status
from pdtn_agent.protocol.topics import Topics
from support.broker import own_broker

GROUPS = [["a1", "a2"], ["b1", "b2"]]
TOPICS = Topics("run")


@pytest.fixture
def port(mosquitto, tmp_path):
    with own_broker(mosquitto, tmp_path, "allow_anonymous true", "set_tcp_nodelay true") as port:
        yield port


@pytest.fixture
async def connect(port):
    """Gives a connection for some nodes, and a queue of what they hear. They are a worker if they have `audiences`."""
    running = []

    async def connected(filters, audiences=None):
        heard = asyncio.Queue()
        arguments = BrokerAddress("127.0.0.1", port), "run", filters, lambda *message: heard.put_nowait(message)
        connection = GroupConnection(*arguments, GROUPS, audiences) if audiences else Connection(*arguments)
        running.append(asyncio.create_task(connection.run()))
        await connection.is_up.wait()
        return connection, heard

    yield connected
    for task in running:
        task.cancel()
    await asyncio.wait(running)


def status(number, **fields):
    return Status(number - 1, number, {}, **fields)


async def test_an_advert_goes_once_to_each_place_where_it_is_heard(connect):
    a, at_a = await connect([TOPICS.inbox("a1")], {"a1": (), "a2": ("a1", "b1", "b2", "lone")})
    _, at_b = await connect([TOPICS.inbox("b1")], {"b1": (), "b2": ()})
    _, at_lone = await connect([TOPICS.between("a2", None)])
    # The second is too large for one packet, and must still keep its place.
    sent = [status(1), status(2, lost=("x" * 1_500_000,)), status(3)]
    sizes = [a.send("a2", None, 7, each) for each in sent]
    for heard in (at_a, at_b, at_lone):
        assert [await heard.get() for _ in sent] == [("a2", None, 7, each) for each in sent]
    assert sizes == [wire.size_of(each, "run", "a2") for each in sent]


async def test_a_bulk_speaks_only_for_its_own_group_and_is_checked(connect):
    b, heard = await connect([TOPICS.inbox("b1")], {"b1": (), "b2": ()})
    forger, _ = await connect([TOPICS.inbox("lone")])
    good, backward = wire.pack_entry(status(1)), wire.pack_entry(Status(5, 1, {}))
    forger.send("lone", "b1", 1, wire.Bulk([("a1", "b1", 1, good)]))
    entries = [("b2", good), ("", good), ("a2", b"\xc1"), ("a2", backward), ("a2", wire.pack_entry(wire.Bulk([])))]
    forger.send("a1", "b1", 1, wire.Bulk([(name, "b1", 1, packed) for name, packed in [*entries, ("a2", good)]]))
    assert await heard.get() == ("a2", "b1", 1, status(1))
    assert b.rejected == 1 + len(entries)


RING = {
    "step": 1,
    "duration": 12,
    "links": [{"between": [f"n{at}", f"n{(at + hop) % 7}"], "profile": 0.4} for at in range(7) for hop in (1, 2)],
    "traffic": [{"from": f"n{at}", "to": f"n{(at + 3) % 7}", "at": 0, "size": "2kB"} for at in range(7)],
}


@pytest.mark.slow
def test_workers_converge_through_message_faults_and_a_restart_of_the_broker():
    faults = {"loss": 0.1, "repeat": 0.1, "reorder": 0.2, "events": [{"at": 2, "restart_broker": True}]}
    assert pdtn.run(RING | {"faults": faults}, workers=2).convergence.matches_reference
