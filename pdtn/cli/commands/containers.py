"""`pdtn compose` and `pdtn clean`."""

import shlex
from typing import Any

import click

from pdtn.cli.options import (
    json_flag,
    scenario_options,
    seed_option,
    show,
    trials_option,
)


@click.command()
@scenario_options
@click.option("--workers", type=click.IntRange(1), help="Pack the nodes into this many containers.")
@seed_option
@trials_option
@click.option("--out", metavar="DIR", help="Where to write.  [default: NAME-compose]")
@json_flag
def compose(as_json: bool, **arguments: Any) -> None:
    """Write a folder in which `docker compose up` runs the scenario."""
    from pdtn.api import containers

    folder = str(containers.compose(**arguments))
    show(
        as_json,
        lambda: {"folder": folder},
        lambda: [f"Wrote {folder}. Run it with: cd {shlex.quote(folder)} && docker compose up"],
    )


@click.command()
@click.option("--images", is_flag=True, help="Also remove the agent images that pdtn built.")
@json_flag
def clean(as_json: bool, images: bool) -> None:
    """Remove what killed container runs left behind."""
    from pdtn.api import containers
    from pdtn_emulator.common.wording import counted

    removed = containers.clean(images=images)
    listed = ", ".join(counted(count, kind) for kind, count in removed.items())
    show(as_json, lambda: {"removed": removed}, lambda: [f"Removed {listed}." if removed else "Nothing to remove."])


COMMANDS = [compose, clean]
