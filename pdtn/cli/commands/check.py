"""`pdtn check` and `pdtn schema`."""

import json
from typing import Any

import click

from pdtn.cli.options import (
    json_flag,
    scenario_options,
    show,
)


@click.command()
@scenario_options
@json_flag
def check(as_json: bool, **arguments: Any) -> int:
    """Validate a scenario, and say what was understood."""
    from pdtn.api import checks
    from pdtn.cli.text.check import check_lines

    result = checks.check(**arguments)
    show(as_json, result.as_dict, lambda: check_lines(result))
    return 0 if result.fits_in_memory else 1


@click.command()
def schema() -> None:
    """Print the JSON Schema of scenario files, for editors."""
    from pdtn_emulator.jobs.schema import scenario_schema

    click.echo(json.dumps(scenario_schema(), indent=2))


COMMANDS = [check, schema]
