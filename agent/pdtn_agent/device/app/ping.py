"""A ping is an empty bundle for a node's own ID that asks for a receipt, so any BPv7 node can answer it."""

from pdtn_agent.device.app.ipc import Ping, Pinged, Post
from pdtn_agent.device.app.outbox import Outbox
from pdtn_agent.device.config import MIN_LIFETIME_S
from pdtn_core.errors import InputError

_MIN_WAIT_S, _UNFORESEEN_WAIT_S = 10.0, 60.0


def ping_of(request: Ping, outbox: Outbox) -> tuple[Post, Pinged]:
    """What to send, and what is known before. It lives only as long as it is waited for."""
    if request.wait_s is not None and not request.wait_s >= MIN_LIFETIME_S:
        raise InputError("a ping's timeout is at least 1ms")
    name, forecast = outbox.round_trip_to(request.to, request.priority)
    wait_s = request.wait_s or (forecast.overdue + _MIN_WAIT_S if forecast else _UNFORESEEN_WAIT_S)
    post = Post(outbox.config.nodes[name].eid, 0, lifetime_s=wait_s, receipt=True, priority=request.priority)
    outbox.check(post)
    probability, median, overdue = forecast or (None, None, None)
    return post, Pinged("", name, None, round(wait_s, 3), probability, median, overdue, [])
