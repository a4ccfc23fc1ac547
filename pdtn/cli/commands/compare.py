"""`pdtn compare`."""

from typing import Any

import click

from pdtn.cli.options import (
    cluster_option,
    json_flag,
    out_option,
    scenario_options,
    seeds_option,
    show,
    trials_option,
    vary_option,
)


@click.command()
@scenario_options
@click.option("--policies", metavar="A,B,...", help="Such as opportunistic,spray-and-wait,epidemic.")
@vary_option
@click.option(
    "--pool", metavar="KEY", multiple=True, help="Treat the values of this varied key as samples of one population."
)
@seeds_option
@click.option("--seed", type=int, help="The first seed.")
@trials_option
@cluster_option
@out_option
@json_flag
def compare(as_json: bool, policies: str | None, policy: str | None, pool: tuple[str, ...], **arguments: Any) -> None:
    """Run several policies on the same contacts and traffic."""
    from pdtn.api import comparison
    from pdtn.cli.text.compare import compare_lines

    if not (named := ",".join(filter(None, (policies, policy)))):
        raise click.UsageError("name the policies to compare, as in --policies ranked,epidemic")
    if len(pool) > 1:
        raise click.UsageError("only one key can be pooled, since combinations that share a value are not independent")
    result = comparison.compare(policies=named, pool=pool[0] if pool else None, **arguments, progress=True)
    show(as_json, lambda: result.as_dict() | {"folder": str(result.folder)}, lambda: compare_lines(result))


COMMANDS = [compare]
