"""Flags that several commands share, and the one way that results are printed."""

import json
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import click

Function = TypeVar("Function", bound=Callable[..., Any])

json_flag = click.option("--json", "as_json", is_flag=True, help="Print one JSON document, and nothing else.")
out_option = click.option("--out", metavar="DIR", help="Where to write.  [default: a new folder in runs/]")
force_flag = click.option("--force", is_flag=True, help="Replace --out if it exists.")
seed_option = click.option("--seed", type=int, help="Decides all that is drawn at random.  [default: the scenario's]")
trials_option = click.option("--trials", type=click.IntRange(1), help="How often a run draws the contacts afresh.")
broker_option = click.option("--broker", default="auto", show_default=True, help="auto, embedded, mosquitto, or a URL.")
workers_option = click.option(
    "--workers", type=click.IntRange(1), help="Pack the nodes into this many processes or containers."
)
config_option = click.option(
    "--config", metavar="FILE", help="The node's agent.yaml.  [default: $PDTN_CONFIG, or ~/pdtn-node/agent.yaml]"
)
priority_option = click.option("--priority", type=int, default=0, metavar="N", help="Higher goes first.  [default: 0]")
live_option = click.option(
    "--live",
    type=click.IntRange(0, 65535),
    is_flag=False,
    flag_value=0,
    metavar="[PORT]",
    help="Serve a page on 127.0.0.1 that shows the run as it goes.  [default port: any free one]",
)
cluster_option = click.option(
    "--cluster", metavar="ADDRESS", help="Run on the workers of this Dask scheduler, such as tcp://HOST:8786."
)


def _pairs(texts: Iterable[str], flag: str) -> dict[str, str]:
    split = [text.partition("=") for text in texts]
    for key, equals, value in split:
        if not key or not equals or not value:
            raise click.UsageError(f"{flag} takes KEY=VALUE, not {key + equals + value!r}")
    return {key: value for key, _, value in split}


def _varied(texts: Sequence[str]) -> dict[str, list[str]]:
    vary = {key: [value.strip() for value in values.split(",")] for key, values in _pairs(texts, "--vary").items()}
    if len(vary) < len(texts):
        raise click.UsageError("--vary names a key twice; give all its values at once, as KEY=V,V,...")
    for key, values in vary.items():
        if not all(values):
            raise click.UsageError(f"--vary {key} has an empty value")
    return vary


vary_option = click.option(
    "--vary",
    multiple=True,
    metavar="KEY=V,V,...",
    callback=lambda _context, _option, texts: _varied(texts),
    help="Sweep any key of the scenario, such as topology.nodes=10,100. May be repeated.",
)
seeds_option = click.option(
    "--seeds",
    type=click.IntRange(1),
    default=1,
    show_default=True,
    help="How many seeds to run, counting up from the first.",
)


def scenario_options(function: Function) -> Function:
    """SCENARIO, and the flags that override it. They arrive as keyword arguments of the API."""
    decorators = (
        click.argument("scenario"),
        click.option("--policy", help="ranked, scheduled, utility, another built-in one, or your own."),
        click.option("--copies", type=click.IntRange(1), help="The most copies of one bundle."),
        click.option("--step", metavar="TIME", help="The length of a routing step."),
        click.option(
            "--set",
            "overrides",
            multiple=True,
            metavar="KEY=VALUE",
            callback=lambda _context, _option, texts: _pairs(texts, "--set"),
            help="Override any key of the scenario, such as routing.threshold=0.1.",
        ),
    )
    return _with_options(function, decorators)


def reading_options(function: Function) -> Function:
    """How a contact file is read."""
    decorators = (
        click.option(
            "--format",
            help="tij, csv, one, ion, dtnsim, pycgr, hdtn, asabr, ccp, pons, ccsds, tvg, gmat, stk, tle (also "
            "for OMM), gtfs or positions (also for GPX and FCD).  [default: by content]",
        ),
        click.option(
            "--columns",
            metavar="ROLE=COLUMN,...",
            callback=lambda _context, _option, text: _pairs(text.split(","), "--columns") if text else None,
            help="A table's a, b, start, and end or duration, each by title or by number from 1.",
        ),
        click.option("--time-unit", metavar="UNIT", help="Of a table's bare numbers: us, ms, s, min, h or d."),
        click.option("--timezone", default="UTC", metavar="ZONE", help="Of dates that name none.  [default: UTC]"),
        click.option("--between", metavar="A,B", help="The two nodes of a file that names none."),
        click.option("--start", metavar="DATE", help="Where the span begins. Orbits and timetables need one."),
        click.option("--duration", metavar="TIME", help="The length of the span."),
        click.option("--rate", metavar="RATE", help="Of contacts that state none, such as 2Mbit/s."),
        click.option("--stations", metavar="FILE", help="Orbits: a table of name, latitude and longitude."),
        click.option("--min-elevation", metavar="DEG", help="Orbits: where a pass begins and ends.  [default: 10]"),
        click.option("--range", metavar="METRES", help="Movement: how far a radio reaches."),
        click.option(
            "--max-gap",
            metavar="TIME",
            help="Movement: a node is absent during a longer gap.  [default: by its usual interval]",
        ),
        click.option("--dwell", metavar="TIME", help="GTFS: the least time at a stop.  [default: 30s]"),
        click.option("--routes", metavar="ROUTE,...", help="GTFS: only these, by id or name."),
        click.option("--stops", metavar="STOP,...", help="GTFS: only these, by id or name."),
        click.option("--cancelled", metavar="CHANCE", help="GTFS: the chance that a trip does not run."),
        click.option("--late", metavar="TIME", help="GTFS: a trip's mean lateness."),
    )
    return _with_options(function, decorators)


def _with_options(function: Function, decorators: Sequence[Callable[[Function], Function]]) -> Function:
    for decorator in reversed(decorators):
        function = decorator(function)
    return function


def show_json(document: object) -> None:
    click.echo(json.dumps(document, allow_nan=False))


def show(as_json: bool, document: Callable[[], object], lines: Callable[[], Iterable[str]]) -> None:
    if as_json:
        show_json(document())
    else:
        click.echo("\n".join(lines()))
