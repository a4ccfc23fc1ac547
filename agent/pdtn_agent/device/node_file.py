"""`node.json`, which `pdtn provision` writes: a node's own links, how it routes, and what it knows of the timetable."""

from pathlib import Path

import msgspec
from msgspec import Struct, structs

from pdtn_agent.device.config import EXPRESS_BYTES, NODE_FILE, Config
from pdtn_agent.device.timetable import Timetable
from pdtn_agent.settings import NodeSettings, Timing
from pdtn_core.errors import InputError

NODE_FORMAT = 2
_RESEND_S = 1.0
# Planning gives up soon, because a search that waits for an absent node holds up those for other destinations.
_PLANNING = Timing(_RESEND_S, patience_s=30.0)
_MIN_BATCH_BYTES, _BATCH_COPIES = 1_000_000, 256


class NodeFile(Struct, frozen=True, forbid_unknown_fields=True):
    format: int
    settings: NodeSettings
    timetable: Timetable = Timetable()


class _Format(Struct):
    format: int
    settings: dict[str, msgspec.Raw]


def _decoded(content: bytes) -> NodeFile | None:
    """None if the file needs a later version of pdtn."""
    head = msgspec.json.decode(content, type=_Format)
    if not 1 <= head.format <= NODE_FORMAT:
        return None
    file = msgspec.json.decode(content, type=NodeFile)
    # Format 1 has the timetable among the settings, or has none.
    if head.format == 1 and "timetable" in head.settings:
        return structs.replace(file, timetable=msgspec.json.decode(head.settings["timetable"], type=Timetable))
    return file


def load_node_file(folder: Path, config: Config) -> NodeFile:
    """Its settings are completed by those of `agent.yaml`."""
    path = folder / NODE_FILE
    try:
        file = _decoded(path.read_bytes())
    except (OSError, msgspec.DecodeError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}; provision the node again") from None
    if file is None or file.settings.name != config.name:
        raise InputError(f"{path} is for another node or another version of pdtn; provision the node again")
    foreign = frozenset(name for name, member in config.nodes.items() if member.foreign)
    settings = structs.replace(
        file.settings,
        timing=Timing(_RESEND_S, float(config.patience)),
        planning=_PLANNING,
        foreign=foreign,
        # No table leads to a foreign node, so its bundles must be handed over whenever it is met.
        deliver_on_sight=file.settings.deliver_on_sight or bool(foreign),
        batch_bytes=max(_MIN_BATCH_BYTES, config.fragment),
        batch_copies=_BATCH_COPIES,
        express_bytes=EXPRESS_BYTES,
        resumes_routing=True,
    )
    return structs.replace(file, settings=settings)
