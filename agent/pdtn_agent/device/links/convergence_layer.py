"""What the rest of a device needs of a convergence layer: the protocol that carries bundles over one hop.

An adapter finds neighbours and keeps sessions with them. It reports each change through `OnSession`, and each
bundle through `OnBundle`. Outcomes are the node's own `Reply`, so no other module knows a layer's reason codes.
"""

from collections.abc import Callable
from typing import Protocol

from pdtn_agent.protocol.forwarding import Reply
from pdtn_agent.speed import Speed

#: Takes the outcome of one transfer. YES and DONE mean that the sender may let go, NO that it should not try this
#: peer again, and anything else that it may try later.
Done = Callable[[Reply], None]


class LinkSession(Protocol):
    """An open session with one neighbour whose identity is known. Its times are by `time.monotonic`."""

    @property
    def can_send(self) -> bool:
        """False while bundles only come from the peer, as they may on a layer that has a connection each way."""

    @property
    def max_bundle_bytes(self) -> int:
        """The largest bundle that the peer takes."""

    @property
    def is_secure(self) -> bool: ...

    @property
    def speed(self) -> Speed:
        """Toward the peer, as well as it is known by now."""

    @property
    def began_at(self) -> float: ...

    @property
    def heard_at(self) -> float:
        """The peer's last sign of life. That is when the contact counts as having ended, should the session end."""

    def send(self, bundle: bytes, done: Done) -> None:
        """`done` is called once the peer has stored or refused the bundle, and never if the session ends first.

        On a layer without acknowledgements, it is called once the bundle has left.
        """

    def await_reply(self, is_awaited: bool) -> None:
        """Say whether the peer owes us a reply, so that the layer can end a session that has stalled."""


#: Takes a neighbour's name, and the session to use with it from now on, which may be the same one or None.
OnSession = Callable[[str, LinkSession | None], None]
#: Takes a neighbour's name and a bundle from it, which is not acknowledged until `Done` is called.
OnBundle = Callable[[str, bytes, Done], None]
