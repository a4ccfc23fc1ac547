"""A foreign neighbour that is only sockets."""

import contextlib
import socket
import time

from pdtn_agent.bpv7 import bundles
from pdtn_agent.bpv7.bundles import EPOCH_S
from support.bundles import sample
from support.devices import line_of, loopback

PATIENCE_S = 60


def gateway_to(sites, address, **keys):
    """An agent that is ipn:1.0, whose one neighbour `theirs` is ipn:2.0."""
    theirs = {"foreign": True, "eid": "ipn:2.0", "address": address, **keys}
    nodes = {"ours": loopback("ours")["ours"] | {"eid": "ipn:1.0"}, "theirs": theirs}
    return sites.provision(line_of("ours", "theirs", nodes=nodes), start="now")["ours"]


def bundle_for_gateway(payload, sequence=1):
    now_ms = int((time.time() - EPOCH_S) * 1000)
    ends = {"source": "ipn:2.7", "destination": "ipn:1.1"}
    return bundles.encode(sample(**ends, created_ms=now_ms, sequence=sequence, lifetime_ms=10**7, payload=payload))


@contextlib.contextmanager
def answering(port):
    """Yields the first connection that is made to the port."""
    with socket.create_server(("127.0.0.1", port)) as listener:
        listener.settimeout(PATIENCE_S)
        connection = listener.accept()[0]
    with connection:
        connection.settimeout(PATIENCE_S)
        yield connection
