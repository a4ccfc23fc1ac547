"""`pdtn init`."""

from typing import Any

import click

from pdtn.cli.options import (
    force_flag,
    json_flag,
    reading_options,
    show,
)


@click.command()
@click.argument("source", required=False)
@click.option("--out", metavar="FILE", help="Where to write.  [default: named after SOURCE]")
@click.option("--merge", metavar="TIME", help="Send the bundles of each such span of a flow as one.")
@force_flag
@reading_options
@json_flag
def init(as_json: bool, **arguments: Any) -> None:
    """Write a commented scenario that runs as it is.

    SOURCE is orbits, a GTFS feed, movement, a trace, a contact plan, or a folder of the CCSDS DTN Reference Scenarios.
    Without one, the scenario is a small starter to edit.
    """
    from pdtn.api import starting
    from pdtn.cli.text.init import init_lines

    result = starting.init(**arguments)
    show(as_json, result.as_dict, lambda: init_lines(result))


COMMANDS = [init]
