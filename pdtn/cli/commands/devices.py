"""Commands for real devices. Each imports only what it needs, because a device has little memory."""

import sys
from typing import Any

import click

from pdtn.cli.options import (
    config_option,
    json_flag,
    priority_option,
    scenario_options,
    show,
    show_json,
)


@click.command()
@scenario_options
@click.option("--out", required=True, metavar="DIR", help="Where to write a folder for each node.")
@click.option("--broker", metavar="URL", help="Such as mqtts://base.local. Without one, adverts travel over contacts.")
@click.option("--start", metavar="DATE", help="When the scenario's start is on the wall clock: a date, or now.")
@json_flag
def provision(as_json: bool, **arguments: Any) -> None:
    """Write the settings, certificates and systemd unit of each device, and the broker's."""
    from pdtn.api import devices
    from pdtn.cli.text.devices import site_lines

    site = devices.provision(**arguments)
    show(as_json, site.as_dict, lambda: site_lines(site))


@click.command()
@config_option
@click.option("--external", metavar="NODE", help="Instead, play this node in runs that leave it to us.")
@click.option("--broker", metavar="URL", help="With --external: the broker of those runs.")
def agent(config: str | None, external: str | None, broker: str | None) -> None:
    """Run this device's node until it is stopped."""
    from pdtn_agent.device.config import config_path
    from pdtn_agent.device.process import serve, until_stopped
    from pdtn_agent.device.supervision import retrying_unreadable_files

    if (external is None) != (broker is None) or (external is not None and config):
        raise click.UsageError("give either --config, or both --external and --broker")
    if external is None or broker is None:
        with retrying_unreadable_files():
            serve(config_path(config))
        return
    from pdtn_agent.emulated.external import play_external
    from pdtn_emulator.common.values import parse_name
    from pdtn_emulator.launchers.brokers import parse_broker_url

    name, address = parse_name(external), parse_broker_url(broker)
    until_stopped(lambda: play_external(name, address))


@click.command()
@click.argument("file", default="-")
@click.option("--to", required=True, metavar="NODE", help="A node's name, or an endpoint ID on one.")
@click.option("--lifetime", metavar="TIME", help="[default: the agent's, 30d]")
@click.option("--guarantee", metavar="TEXT", help="Such as 'P(delay <= 1h) >= 0.9'.")
@click.option("--receipt", is_flag=True, help="Ask for a delivery report, which `pdtn status BUNDLE` shows.")
@click.option("--service", metavar="NAME", help="The service at the destination.  [default: its inbox]")
@priority_option
@click.option("--reliable", is_flag=True, help="Keep it, and send it again until a receipt comes.")
@click.option("--name", help="The file name to suggest to the receiver.  [default: the file's own]")
@config_option
@json_flag
def send(as_json: bool, file: str, **arguments: Any) -> None:
    """Send FILE, or standard input, and print its forecast."""
    from pdtn.api import devices
    from pdtn.cli.text.devices import sent_lines

    sent = devices.send(sys.stdin.buffer if file == "-" else file, **arguments)
    show(as_json, sent.as_dict, lambda: sent_lines(sent))


@click.command()
@click.option("--out", required=True, metavar="DIR", help="Where to put the files.")
@click.option("--count", type=click.IntRange(0), help="Stop after this many files.")
@click.option("--timeout", metavar="TIME", help="Stop waiting after this long; 0 takes only what is there.")
@click.option("--service", metavar="NAME", help="The service whose messages to take.  [default: incoming]")
@click.option("--all", "takes_all", is_flag=True, help="Take every service's, also those of programs and bridges.")
@config_option
@json_flag
def recv(as_json: bool, count: int | None, **arguments: Any) -> int:
    """Move files from the inbox into a folder as they come, and print their paths."""
    from pdtn.api import devices

    files = []
    try:
        for file in devices.receiving(count=count, **arguments):
            files.append(file.as_dict())
            click.echo(file.path, err=as_json)
    except KeyboardInterrupt:
        if count is not None:
            raise
    if as_json:
        show_json({"files": files})
    if count is not None and len(files) < count:
        click.echo(f"error: only {len(files)} of {count} files came in time", err=True)
        return 1
    return 0


@click.command()
@click.argument("bundle", required=False)
@config_option
@json_flag
def status(as_json: bool, bundle: str | None, config: str | None) -> None:
    """Show the agent's neighbours, tables, queue, convergence and clock, or what became of BUNDLE."""
    from pdtn.api import devices
    from pdtn.cli.text.devices import bundle_lines, status_lines

    result = devices.status(bundle, config=config)
    show(as_json, lambda: result, lambda: status_lines(result) if bundle is None else bundle_lines(result))


@click.command()
@config_option
@json_flag
def queue(as_json: bool, config: str | None) -> None:
    """List the files and messages that wait to leave this node."""
    from pdtn.api import devices
    from pdtn.cli.text.devices import queue_lines

    result = devices.queue(config=config)
    show(as_json, lambda: result, lambda: queue_lines(result))


@click.command()
@click.argument("bundle")
@config_option
@json_flag
def cancel(as_json: bool, bundle: str, config: str | None) -> None:
    """Remove what is still here of BUNDLE."""
    from pdtn.api import devices
    from pdtn.cli.text.devices import cancel_lines

    result = devices.cancel(bundle, config=config)
    show(as_json, lambda: result, lambda: cancel_lines(result))


@click.command()
@click.argument("node")
@click.option("--timeout", metavar="TIME", help="[default: until the answer is overdue by the forecast]")
@priority_option
@config_option
@json_flag
def ping(as_json: bool, node: str, timeout: str | None, priority: int, config: str | None) -> int:
    """Time a round trip to NODE, beside its forecast."""
    from pdtn.api import devices
    from pdtn.cli.text.devices import ping_forecast_lines, ping_outcome_lines

    answers = devices.pinging(node, timeout, priority, config)
    click.echo("\n".join(ping_forecast_lines(next(answers))), err=as_json)
    (pinged,) = answers
    show(as_json, pinged.as_dict, lambda: ping_outcome_lines(pinged))
    return int(pinged.round_trip is None)


@click.command()
@config_option
@json_flag
def reload(as_json: bool, config: str | None) -> None:
    """Have the agent read its settings, timetable and certificates again."""
    from pdtn.api import devices
    from pdtn.cli.text.devices import reload_lines

    result = devices.reload(config=config)
    show(as_json, lambda: result, lambda: reload_lines(result))


COMMANDS = [provision, agent, send, recv, status, queue, cancel, ping, reload]
