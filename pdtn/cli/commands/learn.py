"""`pdtn learn`."""

from typing import Any

import click

from pdtn.cli.options import (
    force_flag,
    json_flag,
    reading_options,
    show,
)


@click.command()
@click.argument("trace", nargs=-1, required=True)
@click.option("--out", metavar="FILE", help="The scenario to write.  [default: the trace's name with .yaml]")
@force_flag
@click.option("--period", metavar="TIME", help="[default: found in the trace]")
@click.option("--step", metavar="TIME", help="[default: about a 48th of the period]")
@click.option("--split", metavar="TIME", help="Where training ends.  [default: about halfway]")
@click.option("--all", is_flag=True, help="Learn from the whole span, and hold a part out only for the backtest.")
@click.option("--scenario", metavar="FILE", help="Keep its nodes' addresses.  [default: the --out that is replaced]")
@reading_options
@json_flag
def learn(as_json: bool, **arguments: Any) -> None:
    """Turn a trace, or several devices' contact logs, into a runnable scenario, and backtest its forecasts."""
    from pdtn.api import learning
    from pdtn.cli.text.learn import learn_lines

    result = learning.learn(**arguments, progress=True)
    show(as_json, result.as_dict, lambda: learn_lines(result))


COMMANDS = [learn]
