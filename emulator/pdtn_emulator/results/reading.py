"""Reading a result folder back. Nothing outside the folder is needed."""

import gzip
import re
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import Raw, Struct

from pdtn_core.contacts.grid import Grid
from pdtn_core.errors import InputError
from pdtn_core.routing.tables import Interval, Table
from pdtn_emulator.results.detail import DETAIL_FILE, Detail
from pdtn_emulator.results.run_result import RUN_FORMAT, RunResult

Shape = TypeVar("Shape")
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


class Heading(Struct):
    """What every kind of `summary.json` has."""

    format: int
    kind: str = "run"


class TableEntry(Struct, frozen=True):
    start: float
    end: float
    next_hops: list[str]


class StoredInstance(Struct):
    """Tables can be large, so each is decoded only when asked for."""

    destination: str
    excluded: list[str]
    excluded_links: list[tuple[str, str]]
    deadline: float | None
    tables: dict[str, Raw]

    @property
    def is_base(self) -> bool:
        return not self.excluded and not self.excluded_links and self.deadline is None

    def entries(self, node: str) -> list[TableEntry]:
        with reading(Path("tables.json")):
            return msgspec.json.decode(self.tables.get(node, b"[]"), type=list[TableEntry])

    def table(self, node: str, grid: Grid) -> Table:
        step = grid.step_holding
        intervals = (Interval(step(each.start), step(each.end), (*each.next_hops,)) for each in self.entries(node))
        return Table(grid, tuple(intervals))


class StoredTables(Struct):
    instances: list[StoredInstance]
    schemes: dict[str, list[int | None]]

    def toward(self, destination: str) -> StoredInstance | None:
        return next((each for each in self.instances if each.is_base and each.destination == destination), None)


class LoggedEvent(Struct, gc=False):
    """A line of `events.jsonl`, of any type."""

    trial: int
    type: str
    time_s: float
    node: str = ""
    end_s: float = 0.0
    a: str = ""
    b: str = ""
    two_way: bool = True
    delay_s: float = 0.0
    arrives_s: float = 0.0
    sender: str = ""
    receiver: str = ""
    bundle: str = ""
    bundles: list[str] = []
    copies: int | list[int] = 1
    hops: int | list[int] = 0
    reason: str = ""
    wait_s: float = 0.0
    #: Logs of pdtn 0.2 have this beside the reason `rate`, where later ones have the reason `left_behind`.
    left_behind: bool = False
    kind: str = ""
    risk: str = ""
    period: int = 0
    struck: bool = False
    late_s: float = 0.0

    @property
    def found_contact_full(self) -> bool:
        return self.left_behind or self.reason in ("left_behind", "full")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path} is missing; the folder is not that of a finished run") from None
    except (OSError, EOFError, zlib.error, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from None


def read_json(path: Path, shape: type[Shape]) -> Shape:
    with reading(path):
        text = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        return msgspec.json.decode(text.removeprefix(_BYTE_ORDER_MARK), type=shape)


def kind_of(folder: Path) -> str:
    """`run`, `compare` or `converge`."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; give the one that a run wrote")
    heading = read_json(folder / "summary.json", Heading)
    if heading.format != RUN_FORMAT:
        raise InputError(f"{folder} has format {heading.format}, and this version of pdtn reads format {RUN_FORMAT}")
    return heading.kind


class RunFolder:
    """A finished run's folder. Its larger files are read only when asked for, and a damaged one raises `InputError`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.detail = read_json(path / DETAIL_FILE, Detail)

    @cached_property
    def summary(self) -> RunResult:
        """Without the rows of `bundles.csv`."""
        path = self.path / "summary.json"
        with reading(path):
            return msgspec.convert(read_json(path, dict[str, Any]) | {"bundles": []}, RunResult)

    @cached_property
    def tables(self) -> StoredTables:
        return read_json(self.path / "tables.json", StoredTables)

    def events(self, trials: Collection[int], bundles: Collection[str]) -> dict[int, list[LoggedEvent]]:
        """By trial: its contacts and faults, and at least the records that name one of `bundles`.

        For one that was cut, these are the records of its deciding fragment, under the id of the whole.
        """
        deciding = dict(enumerate(self.detail.deciding_fragments))
        wholes = {
            trial: {deciding[trial][each]: each for each in bundles if each in deciding.get(trial, ())}
            for trial in trials
        }
        bundles = [*bundles, *(fragment for own in wholes.values() for fragment in own)]
        path, decode = self.path / "events.jsonl", msgspec.json.Decoder(LoggedEvent).decode
        names_one = re.compile(b"|".join(re.escape(msgspec.json.encode(each)) for each in bundles)).search
        found: dict[int, list[LoggedEvent]] = {trial: [] for trial in trials}
        last = max(trials, default=-1)
        with reading(path), path.open("rb") as file:
            for line in file:
                if line.isspace() or ((b'"bundles":' in line or b'"bundle":' in line) and not names_one(line)):
                    continue
                event = decode(line.removeprefix(_BYTE_ORDER_MARK))
                if event.trial > last:
                    break
                if event.trial in found:
                    if names := wholes[event.trial]:
                        event.bundle = names.get(event.bundle, event.bundle)
                        event.bundles = [names.get(each, each) for each in event.bundles]
                    found[event.trial].append(event)
        return found
