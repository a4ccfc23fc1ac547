"""Flags that several commands share, and the one way that results are printed."""

import json
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import click

Function = TypeVar("Function", bound=Callable[..., Any])

json_flag = click.option("--json", "as_json", is_flag=True, help="Print one JSON document, and nothing else.")
out_option = click.option("--out", metavar="DIR", help="Where to write.  [default: a new folder in runs/]")


def pairs(texts: Iterable[str], flag: str) -> dict[str, str]:
    split = [text.partition("=") for text in texts]
    for key, equals, value in split:
        if not key or not equals or not value:
            raise click.UsageError(f"{flag} takes KEY=VALUE, not {key + equals + value!r}")
    return {key: value for key, _, value in split}


def scenario_options(function: Function) -> Function:
    """SCENARIO, and the flags that override it. They arrive as keyword arguments of the API."""
    decorators = (
        click.argument("scenario"),
        click.option("--policy", help="ranked, paper, opportunistic, a baseline, or your own."),
        click.option("--copies", type=click.IntRange(1), help="The most copies of one bundle."),
        click.option("--step", metavar="TIME", help="The length of a routing step."),
        click.option(
            "--set",
            "overrides",
            multiple=True,
            metavar="KEY=VALUE",
            callback=lambda _context, _option, texts: pairs(texts, "--set"),
            help="Override any key of the scenario, such as routing.threshold=0.1.",
        ),
    )
    for decorator in reversed(decorators):
        function = decorator(function)
    return function


def show(as_json: bool, document: Callable[[], object], lines: Callable[[], Iterable[str]]) -> None:
    click.echo(json.dumps(document(), allow_nan=False) if as_json else "\n".join(lines()))
