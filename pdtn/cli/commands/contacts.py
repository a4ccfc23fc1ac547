"""`pdtn contacts`."""

from typing import Any

import click

from pdtn.cli.options import (
    force_flag,
    json_flag,
    reading_options,
    show,
)


@click.command()
@click.argument("file")
@reading_options
@click.option("--trial", type=click.IntRange(0), metavar="N", help="Of a run folder.  [default: 0]")
@click.option("--out", metavar="FILE", help="Write the contacts there.")
@click.option("--to", metavar="FORMAT", help="What to write: one, ion or csv.  [default: by the name of --out]")
@force_flag
@json_flag
def contacts(as_json: bool, **arguments: Any) -> None:
    """Say what a trace or contact plan holds, or convert it.

    FILE may also be orbits, a GTFS feed or movement, or a run folder, for the contacts that happened in it.
    """
    from pdtn.api import contact_files
    from pdtn.cli.text.contacts import contacts_lines

    result = contact_files.contacts(**arguments)
    show(as_json, result.as_dict, lambda: contacts_lines(result))


COMMANDS = [contacts]
