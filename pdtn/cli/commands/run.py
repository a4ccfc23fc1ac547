"""`pdtn run`, `pdtn rehearse` and `pdtn exec`."""

from typing import TYPE_CHECKING, Any

import click

from pdtn.cli.options import (
    broker_option,
    json_flag,
    live_option,
    out_option,
    scenario_options,
    seed_option,
    show,
    show_json,
    trials_option,
    workers_option,
)

if TYPE_CHECKING:
    from pdtn_emulator.results.run_result import RunResult


@click.command()
@scenario_options
@click.option(
    "--launcher",
    type=click.Choice(["process", "sim", "docker", "swarm", "compose"]),
    default="process",
    show_default=True,
)
@broker_option
@workers_option
@click.option("--external", multiple=True, metavar="NODE", help="Leave this node to an agent started elsewhere.")
@click.option("--pace", type=click.FloatRange(0, min_open=True), help="Virtual seconds per real second.")
@click.option("--cpus", type=float, help="The most CPUs for each container.  [default: 1]")
@click.option("--memory", metavar="SIZE", help="The most memory for each container.  [default: 2GiB]")
@click.option("--publish", type=int, metavar="PORT", help="Open the containers' broker on this port of 127.0.0.1.")
@seed_option
@trials_option
@click.option(
    "--events/--no-events",
    default=None,
    help="Log what happens to each bundle, which pdtn explain needs.  [default: up to 2 million bundles]",
)
@live_option
@out_option
@json_flag
def run(as_json: bool, **arguments: Any) -> int:
    """Let agents converge, play the contacts, and compare delivery with the forecast."""
    from pdtn.api import emulation

    return _shown(emulation.run(**arguments, progress=True), as_json)


@click.command()
@scenario_options
@click.option("--launcher", type=click.Choice(["process", "docker"]), default="process", show_default=True)
@click.option("--pace", type=float, default=1.0, show_default=True, help="Virtual seconds per real second.")
@seed_option
@live_option
@out_option
@json_flag
def rehearse(as_json: bool, **arguments: Any) -> int:
    """Run real agents and your own programs over the scenario's contacts."""
    from pdtn.api import rehearsing

    return _shown(rehearsing.rehearse(**arguments, progress=True), as_json)


@click.command("exec")
@click.argument("node")
@click.argument("command", nargs=-1, required=True)
@click.option("--run", "folder", metavar="DIR", help="The rehearsal's folder, if several are under way.")
@json_flag
def execute(node: str, command: tuple[str, ...], folder: str | None, as_json: bool) -> int:
    """Run a command as one node of a rehearsal that is under way: pdtn exec NODE -- COMMAND."""
    from pdtn.api import rehearsing

    ended = rehearsing.exec(node, command, run=folder, capture=as_json)
    if as_json:
        show_json(ended.as_dict())
    return ended.status


def _shown(result: "RunResult", as_json: bool) -> int:
    from pdtn.cli.text.run import run_lines

    show(as_json, lambda: result.as_dict() | {"folder": str(result.folder)}, lambda: run_lines(result))
    return int(result.has_failed)


COMMANDS = [run, rehearse, execute]
