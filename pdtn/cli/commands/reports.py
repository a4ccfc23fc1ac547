"""`pdtn report` and `pdtn explain`."""

import click

from pdtn.cli.options import (
    json_flag,
    show,
)


@click.command()
@click.argument("run")
@click.option("--figures", metavar="DIR", help="Also write each plot there as SVG and PDF, with its numbers as CSV.")
@json_flag
def report(run: str, figures: str | None, as_json: bool) -> None:
    """Write the HTML report of a folder from run, compare or converge."""
    from pdtn.api import reports
    from pdtn.cli.text.reports import report_lines

    result = reports.report(run, figures=figures, progress=True)
    show(as_json, result.as_dict, lambda: report_lines(result))


@click.command()
@click.argument("run")
@click.argument("bundle")
@click.option("--trial", type=click.IntRange(0), default=0, show_default=True, metavar="N")
@json_flag
def explain(run: str, bundle: str, trial: int, as_json: bool) -> None:
    """Tell why a bundle went where it went.

    RUN is a run folder, and BUNDLE an id from its bundles.csv.
    """
    from pdtn.api import reports
    from pdtn.cli.text.reports import explanation_lines

    result = reports.explain(run, bundle, trial=trial)
    show(as_json, result.as_dict, lambda: explanation_lines(result))


COMMANDS = [report, explain]
