"""`pdtn bridge`."""

import logging
import signal
import threading
from typing import Any

import click

from pdtn.cli.options import (
    config_option,
    json_flag,
    priority_option,
    show,
)


@click.command()
@click.option("--broker", default="mqtt://127.0.0.1", metavar="URL", show_default=True, help="This site's own broker.")
@click.option("--to", multiple=True, metavar="NODE", help="The node of the other site. May be repeated.")
@click.option("--topic", "topics", multiple=True, metavar="FILTER", help="Such as 'sensors/#'. May be repeated.")
@click.option("--latest", multiple=True, metavar="FILTER", help="A topic of which only the last waiting value is sent.")
@click.option("--gather", default="1s", metavar="TIME", show_default=True, help="The least time between two batches.")
@click.option("--lifetime", metavar="TIME", help="Of each batch.  [default: the agent's, 30d]")
@priority_option
@click.option("--service", default="mqtt", metavar="NAME", show_default=True, help="The same at both sites.")
@config_option
@json_flag
def bridge(as_json: bool, **arguments: Any) -> None:
    """Carry topics of this site's MQTT broker to another site's, and publish what comes from there."""
    from pdtn.api import bridging
    from pdtn_agent.device.supervision import retrying_unreadable_files

    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    with retrying_unreadable_files():
        counts = bridging.bridge(**arguments, stop=stop)
    text = "Gathered {gathered:,} messages, sent {batches:,} batches and published {published:,} messages."
    if counts["dropped"] or counts["refused"] or counts["expired"]:
        text += " The broker dropped {dropped:,} messages and refused {refused:,}, and {expired:,} expired."
    show(as_json, lambda: counts, lambda: [text.format(**counts)])


COMMANDS = [bridge]
