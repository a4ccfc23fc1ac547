"""The keys of a scenario file as a figure names them."""

import re
from collections.abc import Sequence

# By the end of the key, without the numbers of list entries. The longest that fits counts.
# The unit is that of a bare number.
_NAMES: dict[str, tuple[str, str]] = {
    "traffic_scale": ("traffic", "× the scenario's"),
    "traffic.count": ("traffic", "bundles"),
    "traffic.size": ("bundle size", "bytes"),
    "traffic.lifetime": ("bundle lifetime", "seconds"),
    "traffic.every": ("time between bundles", "seconds"),
    "traffic.at": ("send time", "seconds"),
    "traffic.merge": ("span of merged bundles", "seconds"),
    "traffic.from": ("source", ""),
    "traffic.to": ("destination", ""),
    "traffic.priority": ("bundle priority", ""),
    "plan.probability": ("chance of each contact", "0 to 1"),
    "risks.probability": ("chance of the risk", "0 to 1"),
    "probability": ("chance of a contact", "0 to 1"),
    "profile": ("chance of a contact in each step", "0 to 1"),
    "cancelled": ("chance that a trip is cancelled", "0 to 1"),
    "late": ("mean lateness", "seconds"),
    "dwell": ("time at a stop", "seconds"),
    "range": ("radio range", "metres"),
    "max_gap": ("longest gap between positions", "seconds"),
    "min_elevation": ("least elevation", "degrees"),
    "rate": ("link rate", ""),
    "links.delay": ("link delay", "seconds"),
    "buffer": ("buffer size", "bytes"),
    "drop": ("drop policy", ""),
    "step": ("time step", "seconds"),
    "duration": ("length of the run", "seconds"),
    "period": ("period", "seconds"),
    "start": ("start", "seconds"),
    "end": ("end", "seconds"),
    "trials": ("number of trials", ""),
    "topology.nodes": ("network size", "nodes"),
    "topology.degree": ("mean degree", "links per node"),
    "topology.kind": ("topology", ""),
    "routing.copies": ("copy budget", "copies per bundle"),
    "routing.noise": ("noise in the chances", "0 to 1"),
    "routing.threshold": ("least change that is advertised", "0 to 1"),
    "faults.loss": ("chance that a message is lost", "0 to 1"),
    "faults.repeat": ("chance that a message is repeated", "0 to 1"),
    "faults.reorder": ("chance that a message is overtaken", "0 to 1"),
    "faults.delay": ("message delay", "seconds"),
    "replay": ("replayed contacts", ""),
    "replay.file": ("replayed contacts", ""),
    "plan": ("contact plan", ""),
    "plan.file": ("contact plan", ""),
    "learn": ("training contacts", ""),
    "learn.file": ("training contacts", ""),
}
_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?", re.IGNORECASE)


def _name_and_unit(key: str) -> tuple[str, str]:
    parts = key.split(".")
    # Under these sections the second part is a name that the user chose.
    owner = parts.pop(1) if parts[0] in ("nodes", "risks") and len(parts) > 2 else ""
    numbers = [int(part) for part in parts if part.isdecimal()]
    words = [part for part in parts if not part.isdecimal()] or parts
    endings = (".".join(words[first:]) for first in range(len(words)))
    name, unit = next((_NAMES[each] for each in endings if each in _NAMES), (words[-1].replace("_", " "), ""))
    if owner:
        name += f" {'at' if parts[0] == 'nodes' else 'named'} {owner}"
    if any(numbers):
        name += f", entry {'.'.join(str(number + 1) for number in numbers)}"
    return name, unit


def key_label(key: str, values: Sequence[object]) -> str:
    """Values such as `30min` bring their own unit."""
    name, unit = _name_and_unit(key)
    return f"{name} ({unit})" if unit and any(_NUMBER.fullmatch(str(value)) for value in values) else name


def setting_name(setting: dict[str, object] | dict[str, str]) -> str:
    """Such as `bundle lifetime 30min, traffic ×10`."""
    told = []
    for key, value in setting.items():
        name, unit = _name_and_unit(key)
        if not _NUMBER.fullmatch(str(value)) or unit in ("", "0 to 1"):
            told.append(f"{name} {value}")
        else:
            told.append(f"{name} ×{value}" if unit.startswith("×") else f"{name} {value} {unit.split()[0]}")
    return ", ".join(told)
