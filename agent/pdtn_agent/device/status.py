"""What `pdtn status` shows of a node. docs/devices.md describes the fields."""

import os

from pdtn_agent.device.app.admission import Admission
from pdtn_agent.device.app.ipc import Json
from pdtn_agent.device.clock import Clock
from pdtn_agent.device.config import Config
from pdtn_agent.device.introductions import Introductions
from pdtn_agent.device.links.adapters import Adapters
from pdtn_agent.mqtt import Connection
from pdtn_agent.node import Node
from pdtn_agent.storage.base import COPY_OVERHEAD_BYTES
from pdtn_agent.storage.disk import Disk
from pdtn_agent.storage.schema import ORIGINAL_FACT
from pdtn_agent.storage.sqlite import SqliteStore
from pdtn_core.routing.tables import Table


def clock_status(clock: Clock) -> Json:
    state = "in doubt" if clock.is_in_doubt else "trusted" if clock.is_trusted else "unchecked"
    return {"time": round(clock.now_s(), 3), "state": state, "jumps": clock.jumps, "last_jump": clock.last_jump_s}


def broker_status(config: Config, connection: Connection | None) -> Json | None:
    if connection is None:
        return None
    problem = connection.last_error or connection.problem
    return {"address": repr(config.broker), "connected": connection.is_up.is_set(), "problem": problem}


def neighbours_status(
    node: Node, config: Config, adapters: Adapters, introductions: Introductions, clock: Clock
) -> Json:
    linked = {link.peer_of(node.name) for link in node.settings.links}
    lost = {name for name, neighbour in node.snapshot().neighbours.items() if neighbour.is_lost}
    neighbours = {}
    for name, member in config.nodes.items():
        session = adapters.session_with(name)
        if session or name in linked or name in adapters.problems:
            neighbours[name] = {
                "address": member.address,
                "in_contact": session is not None,
                "since": round(clock.time_at(session.began_at), 3) if session else None,
                "tls": session.is_secure if session else None,
                "lost": name in lost,
                "problem": None if session else adapters.problems.get(name),
                "version": introductions.versions_of(name),
            }
    return neighbours


def _intervals_after(table: Table, now_s: float) -> list[Json]:
    return [
        {"start": table.grid.time_of(first), "end": table.grid.time_of(end), "next_hops": next_hops}
        for first, end, next_hops in table.intervals
        if table.grid.time_of(end) > now_s
    ]


def routes_status(node: Node, config: Config, now_s: float) -> Json:
    tables, convergence, snapshot = {}, {}, node.snapshot()
    for name, member in config.nodes.items():
        if node.order_spec is None or name == node.name or member.foreign:
            continue
        instance = node.base_instance(name)
        routes, generation = node.routes(instance), snapshot.generations.get(instance)
        tables[name] = _intervals_after(routes.table, now_s) if routes else []
        convergence[name] = {
            "converged": instance in snapshot.converged,
            "generation": routes.generation if routes else None,
            "renewing": generation is None or generation.state != "converged",
            "schemes": snapshot.prepared_schemes.get(name, int(bool(tables[name]))),
        }
    return {"tables": tables, "convergence": convergence}


def queue_status(node: Node) -> Json:
    snapshot = node.snapshot()
    return {
        "bundles": snapshot.held_copies,
        "bytes": snapshot.used_bytes,
        "by_destination": snapshot.held_by_destination,
    }


def disk_status(config: Config, store: SqliteStore, disk: Disk, admission: Admission) -> Json:
    room_bytes, problem = disk.room_bytes(), store.problem or admission.problem()
    if room_bytes < 2 * (config.fragment + COPY_OVERHEAD_BYTES):
        problem = problem or "there is no room for new bundles"
    original = os.fsdecode(store.fact(ORIGINAL_FACT) or b"")
    return {
        "folder": config.state,
        "state": "full" if problem else "ok",
        "problem": problem,
        "bytes": disk.used_bytes(),
        "room": max(0, room_bytes),
        "damaged_original": original if os.path.exists(original) else None,
    }
