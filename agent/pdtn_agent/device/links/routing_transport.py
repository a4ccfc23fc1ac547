"""The node's routing messages, over the broker and over open contacts, whichever is there.

To the router both are one transport that may lose anything. Silence is normal on a device, so a neighbour
counts as lost only after a long patience, and what it lacks is sent as soon as a way to it opens.
"""

import math
import time
from collections.abc import Callable, Mapping

from pdtn_agent.device.config import Config
from pdtn_agent.device.links.peer_link import PeerLink, deflated
from pdtn_agent.device.links.routing_stream import RoutingStream
from pdtn_agent.mqtt import BrokerAddress, Connection
from pdtn_agent.node import Node
from pdtn_agent.protocol.routing import RoutingMessage
from pdtn_agent.protocol.topics import Topics
from pdtn_agent.protocol.validation import InvalidMessageError
from pdtn_agent.protocol.wire import PROTOCOL_VERSION, Body, Packer

# A neighbour that is heard after this much silence has been away, and is sent what it lacks at once.
_ABSENCE_S = 5.0
# Short, because a device drops out of the broker's reach without closing its connection.
_KEEPALIVE_S = 30
_TIDY_EVERY_S = 60.0
_PINGS_PER_PATIENCE = 3


class RoutingTransport:
    """Carries a node's routing messages: over an open contact where there is one, and otherwise over the broker.

    It also has the node prepare schemes for guarantees while the broker is in reach. It only reads `links`.
    """

    def __init__(
        self,
        node: Node,
        config: Config,
        links: Mapping[str, PeerLink],
        wake: Callable[[], None],
        on_protocol: Callable[[str, int], None],
    ) -> None:
        """`on_protocol` is told which version of the protocol a member has spoken over the broker."""
        self._node, self._links, self._wake = node, links, wake
        self._members, self._on_protocol = config.nodes, on_protocol
        self._heard_at: dict[str, float] = {}
        self._tidy_at = self._ping_at = -math.inf
        self._packer = Packer(config.network, first_whole=2**40)
        self._streams: dict[str, RoutingStream] = {}
        self._last_packed: tuple[RoutingMessage, list[bytes]] | None = None
        self._guaranteed = dict.fromkeys((*config.guarantees_to, *node.snapshot().prepared_schemes))
        self.connection = (
            self._connection_to(config.broker, config.network) if config.broker and node.order_spec else None
        )

    def _connection_to(self, broker: BrokerAddress, network: str) -> Connection:
        topics = Topics(network)
        filters = [topics.inbox(self._node.name), *(topics.between(name, None) for name in self._node.neighbours)]
        return Connection(
            broker,
            network,
            filters,
            on_message=self._take_from_broker,
            on_connect=self._on_connect,
            keepalive_s=_KEEPALIVE_S,
            on_other_protocol=self._note_protocol,
        )

    def _take_from_broker(self, sender: str, _: str | None, incarnation: int, body: Body) -> None:
        self._note_protocol(sender, PROTOCOL_VERSION)
        self.take(sender, incarnation, body)

    def _note_protocol(self, sender: str, version: int) -> None:
        if sender in self._members:
            self._on_protocol(sender, version)

    def prepare_for(self, destination: str) -> None:
        """Keep schemes for guarantees toward `destination` ready from now on."""
        self._guaranteed[destination] = None

    def _on_connect(self) -> None:
        # Even with nothing new to say: it tells neighbours that we can be reached.
        self._node.ping()
        for name in self._node.neighbours:
            self.hurry(name)
        self._wake()

    def hurry(self, name: str) -> None:
        """A way to `name` has opened."""
        self._node.hurry(name, time.monotonic())

    def take(self, sender: str, incarnation: int, body: Body) -> None:
        if not isinstance(body, RoutingMessage):
            raise InvalidMessageError(f"a device takes no {type(body).__name__}")
        now = time.monotonic()
        self._node.check(body)
        self._node.receive(sender, incarnation, body, now)
        if sender in self._node.neighbours:
            if now - self._heard_at.get(sender, -math.inf) > _ABSENCE_S:
                self.hurry(sender)
            self._heard_at[sender] = now
        self._wake()

    def work(self) -> None:
        node, now = self._node, time.monotonic()
        has_broker = self.connection is not None and self.connection.is_up.is_set()
        ours = {name: link.contact.encounter for name, link in self._links.items() if link.is_ours}
        node.set_reach(ours, has_broker, now)
        node.watch_contacts(self._links.keys())
        for name in ours:
            self._stream_to(name).use(self._links[name])
        if now >= self._ping_at:
            # Only a neighbour that has been asked something can be silent.
            self._ping_at = now + node.settings.timing.patience_s / _PINGS_PER_PATIENCE
            node.ping()
        if now >= self._tidy_at:
            self._tidy_at = now + _TIDY_EVERY_S
            node.forget_plans_before(node.time_s)
        self.send(node.flush(now))
        if has_broker and node.prepare_schemes(self._guaranteed, now):
            self._wake()
        node.keep_interim_routes()

    def _stream_to(self, name: str) -> RoutingStream:
        if name not in self._streams:
            self._streams[name] = RoutingStream(name, self._pack)
        return self._streams[name]

    def _pack(self, message: RoutingMessage) -> list[bytes]:
        """A message for all neighbours is packed only once."""
        if not self._last_packed or self._last_packed[0] is not message:
            packets = self._packer.packets(self._node.name, self._node.incarnation, message)
            self._last_packed = message, [deflated(packet) for packet in packets]
        return self._last_packed[1]

    def send(self, outgoing: list[tuple[str | None, RoutingMessage]]) -> None:
        for receiver, message in outgoing:
            names = self._node.neighbours if receiver is None else [receiver]
            direct = [self._links[name] for name in names if name in self._links and self._links[name].is_ours]
            for link in direct:
                self._stream_to(link.contact.peer).send(link, message)
            if self.connection and len(direct) < len(names):
                self.connection.send(self._node.name, receiver, self._node.incarnation, message)
