"""What `pdtn converge` found, and its folder. docs/faults.md describes the files."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple, get_args

from pdtn_emulator.central.judgement import Verdict
from pdtn_emulator.common.files import write_csv, write_json
from pdtn_emulator.jobs.converge.observer import Recovery

CONVERGE_FORMAT = 1
_RUN_COLUMNS = (
    *("rounds", "messages", "bytes", "seconds", "routed_nodes", "matches_reference", "converged", "nodes"),
    *("cut_off", "distance", "probability_gap", "delivered", "delivered_always", "problem", "verdict"),
)


class Point(NamedTuple):
    seconds: float
    distance: float
    wrong_nodes: int
    delivered: int | None = None
    delivered_always: int | None = None


@dataclass(frozen=True)
class Measured:
    """A run that did not converge has a `problem` and no `seconds`. One that broke off has no figures at all."""

    nodes: int
    verdict: Verdict
    rounds: int | None = None
    messages: int | None = None
    bytes: int | None = None
    seconds: float | None = None
    routed_nodes: int | None = None
    matches_reference: bool = False
    cut_off: tuple[str, ...] = ()
    distance: float | None = None
    probability_gap: float | None = None
    delivered: int | None = None
    delivered_always: int | None = None
    problem: str | None = None
    recoveries: list[Recovery] = field(default_factory=list, repr=False)
    progress: list[Point] = field(default_factory=list, repr=False)

    @property
    def converged(self) -> bool:
        return self.verdict == "converged"


@dataclass(frozen=True, kw_only=True)
class Row(Measured):
    """One row of `runs.csv`. `replay` is the command that repeats it in the simulator."""

    seed: int
    setting: dict[str, object]
    destination: str
    replay: str
    faults: dict[str, Any] = field(repr=False)


@dataclass(frozen=True)
class ConvergeResult:
    scenario: str
    launcher: str
    chaos: bool
    rows: list[Row] = field(repr=False)
    folder: Path

    @property
    def runs(self) -> int:
        return len(self.rows)

    @property
    def converged(self) -> int:
        return sum(row.converged for row in self.rows)

    @property
    def verdicts(self) -> dict[str, int]:
        """How many runs got each verdict."""
        return {verdict: sum(row.verdict == verdict for row in self.rows) for verdict in get_args(Verdict)}

    @property
    def matches_reference(self) -> int:
        return sum(row.matches_reference for row in self.rows)

    @property
    def failed_seeds(self) -> list[int]:
        return sorted({row.seed for row in self.rows if not row.converged})

    @property
    def cut_off(self) -> list[str]:
        return sorted({node for row in self.rows for node in row.cut_off})

    def as_dict(self) -> dict[str, Any]:
        own = ("scenario", "launcher", "chaos", "runs", "converged", "matches_reference", "failed_seeds", "cut_off")
        told = ("seed", "setting", "destination", "verdict", "problem", "replay", "faults")
        return {
            "format": CONVERGE_FORMAT,
            "kind": "converge",
            **{key: getattr(self, key) for key in own},
            "verdicts": self.verdicts,
            "varied": list(self.rows[0].setting),
            "failures": [{key: getattr(row, key) for key in told} for row in self.rows if not row.converged],
        }


def write_results(result: ConvergeResult) -> None:
    def write(name: str, columns: Iterable[str], entries: Iterable[tuple[Row, object]]) -> None:
        header = ["seed", *result.rows[0].setting, "destination", *columns]
        lines = (
            [row.seed, *row.setting.values(), row.destination, *(_cell(getattr(entry, key)) for key in columns)]
            for row, entry in entries
        )
        write_csv(result.folder / name, header, lines)

    rows = result.rows
    write("runs.csv", _RUN_COLUMNS, ((row, row) for row in rows))
    write("progress.csv", Point._fields, ((row, point) for row in rows for point in row.progress))
    columns = [each.name for each in fields(Recovery)]
    write("recovery.csv", columns, ((row, each) for row in rows for each in row.recoveries))
    write_json(result.folder / "summary.json", result.as_dict())


def _cell(value: object) -> object:
    return len(value) if isinstance(value, tuple) else round(value, 6) if isinstance(value, float) else value
