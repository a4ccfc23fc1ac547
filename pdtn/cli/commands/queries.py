"""Commands that answer without running agents."""

from typing import Any

import click

from pdtn.cli.options import (
    json_flag,
    scenario_options,
    show,
)


@click.command()
@scenario_options
@click.option("--to", "destination", required=True, metavar="NODE", help="The destination.")
@json_flag
def routes(as_json: bool, **arguments: Any) -> None:
    """Show every node's next-hop table toward one destination."""
    from pdtn.api import queries
    from pdtn.cli.text.queries import routes_lines

    result = queries.routes(**arguments)
    show(as_json, result.as_dict, lambda: routes_lines(result))


@click.command()
@scenario_options
@click.option("--from", "source", required=True, metavar="NODE", help="The source.")
@click.option("--to", "destination", required=True, metavar="NODE", help="The destination.")
@click.option("--at", metavar="TIME", help="When it is sent.  [default: every send time]")
@click.option("--lifetime", metavar="TIME", help="How long it may take.  [default: until the run ends]")
@click.option("--guarantee", metavar="TEXT", help="Such as 'P(delay <= 1h) >= 0.9'.")
@click.option("--size", default="0", metavar="SIZE", help="Its size, where rates or buffers matter.  [default: 0]")
@json_flag
def predict(as_json: bool, at: str | None, **arguments: Any) -> None:
    """Forecast what becomes of a bundle, and how many copies a guarantee needs."""
    from pdtn.api import queries
    from pdtn.cli.text.queries import prediction_lines, send_time_lines

    if at is None:
        intervals = queries.predict_by_send_time(**arguments)
        show(
            as_json,
            lambda: {"intervals": [each.as_dict() for each in intervals]},
            lambda: send_time_lines(intervals, arguments["guarantee"]),
        )
    else:
        result = queries.predict(at=at, **arguments)
        show(as_json, result.as_dict, lambda: prediction_lines(result, arguments["guarantee"]))


COMMANDS = [routes, predict]
