"""`pdtn converge`."""

from typing import Any

import click

from pdtn.cli.options import (
    broker_option,
    cluster_option,
    json_flag,
    out_option,
    scenario_options,
    seeds_option,
    show,
    vary_option,
    workers_option,
)


@click.command()
@scenario_options
@click.option("--to", metavar="NODE", help="The destination.  [default: each that the traffic has, or the first node]")
@vary_option
@click.option("--seed", type=int, help="The first seed.")
@seeds_option
@click.option("--chaos", is_flag=True, help="Draw faults from each seed, heal the network, and check the invariants.")
@click.option("--launcher", type=click.Choice(["sim", "process", "docker", "swarm"]), default="sim", show_default=True)
@broker_option
@workers_option
@cluster_option
@out_option
@json_flag
def converge(as_json: bool, **arguments: Any) -> int:
    """Measure and check convergence, also under faults."""
    from pdtn.api import convergence
    from pdtn.cli.text.converge import converge_lines, failure_lines

    result = convergence.converge(**arguments, progress=True)
    show(as_json, lambda: result.as_dict() | {"folder": str(result.folder)}, lambda: converge_lines(result))
    if as_json:
        for line in failure_lines(result):
            click.echo(line, err=True)
    return int(bool(result.failed_seeds))


COMMANDS = [converge]
