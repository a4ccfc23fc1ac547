"""`pdtn check`."""

from typing import Any

import click

from pdtn.cli.options import json_flag, scenario_options, show


@click.command()
@scenario_options
@json_flag
def check(as_json: bool, **arguments: Any) -> None:
    """Validate a scenario, and say what was understood."""
    from pdtn.api import checks
    from pdtn.cli.text.check import check_lines

    result = checks.check(**arguments)
    show(as_json, result.as_dict, lambda: check_lines(result))


COMMANDS = [check]
