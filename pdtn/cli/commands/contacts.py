"""`pdtn contacts`."""

from typing import Any

import click

from pdtn.cli.options import Function, json_flag, pairs, show

_READING = (
    click.option(
        "--format", help="tij, csv, one, ion, dtnsim, pycgr, hdtn, asabr, ccp or pons.  [default: by content]"
    ),
    click.option(
        "--columns",
        metavar="ROLE=COLUMN,...",
        callback=lambda _context, _option, text: pairs(text.split(","), "--columns") if text else None,
        help="A table's a, b, start, and end or duration, each by title or by number from 1.",
    ),
    click.option("--time-unit", metavar="UNIT", help="Of a table's bare numbers: us, ms, s, min, h or d."),
    click.option("--timezone", default="UTC", metavar="ZONE", help="Of dates that name none.  [default: UTC]"),
)


def reading_options(function: Function) -> Function:
    """How a contact file is read."""
    for decorator in reversed(_READING):
        function = decorator(function)
    return function


@click.command()
@click.argument("file")
@reading_options
@click.option("--trial", type=click.IntRange(0), metavar="N", help="Of a run folder.  [default: 0]")
@click.option("--out", metavar="FILE", help="Write the contacts there.")
@click.option("--to", metavar="FORMAT", help="What to write: one, ion or csv.  [default: by the name of --out]")
@click.option("--force", is_flag=True, help="Replace --out if it exists.")
@json_flag
def contacts(as_json: bool, **arguments: Any) -> None:
    """Say what a trace or contact plan holds, or convert it.

    FILE may also be a run folder, for the contacts that happened in it.
    """
    from pdtn.api import contact_files
    from pdtn.cli.text.contacts import contacts_lines

    result = contact_files.contacts(**arguments)
    show(as_json, result.as_dict, lambda: contacts_lines(result))


COMMANDS = [contacts]
