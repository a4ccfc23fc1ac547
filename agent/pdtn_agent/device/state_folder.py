"""Where an agent keeps its store, if `agent.yaml` does not say.

A provisioned folder is copied to its device again with each new timetable, so the store lies outside it: below
XDG_STATE_HOME, in a folder named after the node and its network. Earlier releases kept it in `state/` within the
provisioned folder. It is still found there, and the agent moves it out.
"""

import contextlib
import logging
import os
from pathlib import Path

import msgspec
from msgspec import Struct

from pdtn_agent.protocol.topics import file_names

_log = logging.getLogger(__name__)
INNER_FOLDER, STORE_FILE = "state", "store.db"
_OWNER_FILE = "owner.json"


class Owner(Struct, frozen=True):
    """Whose a state folder is. `folder` is the provisioned one.

    A device keeps its store if that folder is moved, and also if it is replaced by one for a new network, which is
    how a fleet changes its keys.
    """

    name: str
    network: str
    folder: str


def holds_store(state: Path) -> bool:
    """While a store is being replaced by a salvaged one, only files with longer names may be there."""
    return any(state.glob(f"{STORE_FILE}*"))


def _homes() -> list[Path]:
    """The usual home counts too, because a shell may set the variable where the systemd unit does not."""
    homes = os.environ.get("XDG_STATE_HOME", ""), os.path.expanduser("~/.local/state")
    return [Path(home) / "pdtn" for home in homes if os.path.isabs(home)]


def _owner_of(state: Path) -> Owner | None:
    try:
        return msgspec.json.decode((state / _OWNER_FILE).read_bytes(), type=Owner)
    except (OSError, msgspec.DecodeError):
        return None


def _outer_folder(owner: Owner) -> Path | None:
    """None for a user without a home."""
    stem = file_names([owner.name])[owner.name]
    named = [home / f"{stem}-{owner.network}" for home in _homes()]
    if found := next(filter(os.path.isdir, named), None):
        return found
    others = [(state, _owner_of(state)) for home in _homes() for state in sorted(home.glob(f"{stem}-*"))]
    namesakes = [(state, other) for state, other in others if other and other.name == owner.name]
    same_network = [state for state, other in namesakes if other.network == owner.network]
    same_folder = [state for state, other in namesakes if other.folder == owner.folder]
    return next(iter(same_network + same_folder + named), None)


def _is_on_chosen_disk(inner: Path) -> bool:
    return os.path.islink(inner) or os.path.ismount(inner)


def state_folder(owner: Owner) -> Path:
    """The one in use, or else where a new one belongs."""
    inner, outer = Path(owner.folder) / INNER_FOLDER, _outer_folder(owner)
    if outer is None or _is_on_chosen_disk(inner) or (holds_store(inner) and not holds_store(outer)):
        return inner
    return outer


def settle(owner: Owner, state: Path) -> Path:
    """Move a store out of the provisioned folder, and note whose it is. Returns where it is now.

    The caller must hold the folder's lock, and have no file in it open besides.
    """
    inner, outer = Path(owner.folder) / INNER_FOLDER, _outer_folder(owner)
    if state == inner:
        # A link that a salvage has left names the old place, so the salvage must end there first.
        if outer is None or _is_on_chosen_disk(inner) or any(map(os.path.islink, inner.iterdir())):
            return inner
        try:
            outer.parent.mkdir(parents=True, exist_ok=True)
            # It is never copied to another disk, which might not be one that outlasts a restart.
            state = inner.rename(outer)
        except OSError as error:
            advice = "so copy nothing over that folder"
            _log.warning(
                "the store stays in %s, %s: it cannot be moved to %s: %s", inner, advice, outer, error.strerror
            )
            return inner
        _log.info("the store has moved from %s to %s", inner, state)
    elif holds_store(inner):
        _log.warning("%s holds another store, which is not used: this node's is in %s", inner, state)
    if _owner_of(state) != owner:
        # A full disk must not keep the agent from starting, since only the agent can make room.
        with contextlib.suppress(OSError):
            (new := state / f"{_OWNER_FILE}.new").write_bytes(msgspec.json.encode(owner))
            new.replace(state / _OWNER_FILE)
    return state
