"""ns-2's movement scripts, as its `setdest`, BonnMotion, SUMO and The ONE write them.

In ns-2 every node exists from the start to the end. SUMO's scripts need other treatment: they give a command in each
time step, with the place at which the vehicle is then, and only from its departure to its arrival.
"""

import math
import re
from collections.abc import Iterable
from itertools import islice

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.errors import InputError
from pdtn_emulator.contacts.contact_file import ContactFile
from pdtn_emulator.contacts.movement.proximity import RESOLUTION_S
from pdtn_emulator.contacts.movement.tracks import PART, TIME, WIDTH, Tracks

_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d\d?)?)"
_COMMAND = re.compile(
    rf"""(?:\$ns_?\s+at\s+{_NUMBER}\s+["{{]\s*)?\\?\$node_?\((\w+)\)\s+"""
    rf"""(?:set\s+([XYZ])_\s+{_NUMBER}|setdest\s+{_NUMBER}\s+{_NUMBER}\s+{_NUMBER})\s*["}}]?\s*;?\s*(?:#.*)?"""
)
_SIGN = re.compile(r"\$node_?\(\w+\)\s+set")
_MOVES_A_NODE = re.compile(r"setdest|\bset\s+[XY]_")
# A command is stored as (time, x, y, speed). One that puts a node somewhere has no speed, and only x or y.
_BEFORE_THE_RUN = -math.inf
_SPEED = 3
_NODES_TO_JUDGE_BY = 100


def is_script(text: str) -> bool:
    return bool(_SIGN.search(text))


def add_commands(result: ContactFile, tracks: Tracks, lines_before: int, text: str) -> None:
    names, rows = [], []
    for line, written in enumerate(text.split("\n"), start=lines_before + 1):
        if match := _COMMAND.fullmatch(command := written.strip()):
            at, name, axis, coordinate, x, y, speed = match.groups()
            time_s = _BEFORE_THE_RUN if at is None else float(at)
            if axis == "Z":
                continue
            if axis:
                place = (float(coordinate), math.nan) if axis == "X" else (math.nan, float(coordinate))
                rows.append((time_s, *place, math.nan))
            elif float(speed) < 0:
                raise result.error(line, f"the speed {speed} is negative")
            else:
                rows.append((max(time_s, 0), float(x), float(y), float(speed)))
            names.append(name)
        elif not command.startswith("#") and _MOVES_A_NODE.search(command):
            raise result.error(line, 'expected $node_(N) set X_ X, or $ns_ at TIME "$node_(N) setdest X Y SPEED"')
    if rows:
        with result.at(lines_before + 1):
            tracks.add(names, np.array(rows))


def as_fixes(commands: Floats) -> Floats | None:
    """The places and times of a node's commands to move, if the first names the place at which it was put."""
    moves = commands[~np.isnan(commands[:, _SPEED])]
    if not len(moves) or not all(moves[0, axis] in commands[np.isnan(commands[:, _SPEED]), axis] for axis in (1, 2)):
        return None
    fixes = np.pad(moves[:, :_SPEED], ((0, 0), (0, WIDTH - _SPEED)))
    # SUMO lists a vehicle in every step, so any missing one is a break.
    fixes[:, PART] = fixes[:, TIME]
    return fixes


def is_from_sumo(nodes: Iterable[tuple[str, Floats]]) -> bool:
    """Whether most nodes that move are first sent to where they stand, and then get a command at every step."""

    def is_vehicle(commands: Floats) -> bool:
        if (fixes := as_fixes(commands)) is None:
            return False
        steps_s = np.diff(fixes[:, TIME])
        return bool(np.isclose(steps_s, np.median(steps_s), atol=0.01).mean() > 0.75)

    moving = (commands for _, commands in nodes if (commands[:, _SPEED] >= 0).sum() > 2)
    votes = [*map(is_vehicle, islice(moving, _NODES_TO_JUDGE_BY))]
    return sum(votes) > len(votes) / 2


def waypoints_of(name: str, commands: Floats) -> Floats:
    """A node heads for its destination until it arrives or gets another."""
    x = y = math.nan
    way: list[tuple[float, float, float]] = []
    arrival: tuple[float, float, float] | None = None
    for time_s, to_x, to_y, speed in commands[:, : _SPEED + 1].tolist():
        time_s = max(time_s, 0)
        if arrival and arrival[0] > time_s:
            share = (time_s - way[-1][0]) / (arrival[0] - way[-1][0])
            x, y = x + share * (arrival[1] - x), y + share * (arrival[2] - y)
        elif arrival:
            way.append(arrival)
            _, x, y = arrival
        arrival = None
        if math.isnan(speed):
            # It leaps, and is not seen on the way.
            if way and way[-1][0] < time_s - RESOLUTION_S / 2:
                way.append((time_s - RESOLUTION_S / 2, x, y))
            x, y = (to_x, y) if math.isnan(to_y) else (x, to_y)
        elif math.isnan(x + y):
            raise InputError(f"node {name} moves before it has been given X_ and Y_")
        elif speed and (arrives_s := time_s + math.hypot(to_x - x, to_y - y) / speed) > time_s:
            arrival = arrives_s, to_x, to_y
        if not math.isnan(x + y):
            way[len(way) - bool(way and way[-1][0] == time_s) :] = [(time_s, x, y)]
    if not way:
        raise InputError(f"node {name} has only one of X_ and Y_")
    # It keeps to the ground, and is always present.
    return np.array([(*waypoint, 0, 1) for waypoint in ([*way, arrival] if arrival else way)])
