"""What a forwarding policy is. The built-in ones and users' own all derive from `Policy`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from pdtn_agent.protocol.bundles import Copy, Greeting, urgency


class Handover(NamedTuple):
    """The peer's copy gets `give` tickets and ours keeps `keep`; with none kept, ours is gone.

    Keeping all of them makes a replica. Otherwise only one peer is served at a time, highest `merit` first.
    """

    give: int
    keep: int
    merit: float = 0.0


@dataclass(slots=True)
class Peer:
    """A node in contact with us, the delay to it and back, and what its policy said on meeting."""

    name: str
    delay_s: float = 0.0
    back_delay_s: float = 0.0
    greeting: Greeting = field(default_factory=dict)

    @property
    def bytes_per_s(self) -> float | None:
        """The rate of the link, or None if it has no limit."""
        return None

    @property
    def ends_s(self) -> float:
        """When the plan has this contact end. Infinite for one that is unforeseen, or has outlasted its window."""
        return math.inf

    @property
    def backlog_bytes(self) -> int:
        """The size of the bundles that wait for this peer, with those that are leaving."""
        return 0

    @property
    def busy_until_s(self) -> float:
        """When the bundle that is leaving for this peer will have left. In the past if there is none."""
        return -math.inf

    def has_refused(self, copy: Copy) -> bool:
        """Whether the peer has turned this copy away, as it does when it has no room."""
        return False


class PlannedContact(NamedTuple):
    """One direction of one window of the contact plan."""

    sender: str
    receiver: str
    start_s: float
    end_s: float
    probability: float
    delay_s: float
    bytes_per_s: float | None


class Policy:
    """One node's rule for handing bundles over. Each node makes its own, afresh for each trial.

    Subclasses override `decide`, and set the flags for what they need.
    """

    #: Several nodes may hold one bundle, so peers first exchange summary vectors of what they hold.
    replicates: bool = False
    #: Peers exchange `greeting` before any bundle is judged.
    greets: ClassVar[bool] = False
    #: Every contact matters, even one at which neither node holds a bundle.
    learns: bool = False
    #: The names that `routing.options` may set, with their defaults.
    defaults: ClassVar[Mapping[str, float]] = {}
    #: Copies of a new bundle when the scenario does not set `routing.copies`.
    default_copies: ClassVar[int] = 1
    #: The tickets that each of those copies starts with, for a policy that deals in parts of one.
    tickets_per_copy: int = 1
    #: The node is given every link of the network, and not only its own, as `contact_plan`.
    needs_contact_plan: ClassVar[bool] = False
    #: The node calls `on_arrival`, `on_departure` and `book`, so that the policy can plan its queue as a whole.
    books_queue: ClassVar[bool] = False

    #: In order of start. It is set once the policy is made, and replaced when a repeating plan moves on.
    contact_plan: Sequence[PlannedContact] = ()

    def __init__(self, node: str, options: Mapping[str, float]) -> None:
        self.node = node
        self.options = {**self.defaults, **options}

    def decide(self, copy: Copy, peer: Peer, now_s: float) -> Handover | None:
        """What to hand to `peer`, if anything. Asked on meeting, and again when the copy changes."""
        raise NotImplementedError

    def greeting(self, peer: Peer, now_s: float) -> Greeting:
        """Finite numbers, by name, for the peer's policy to read as `Peer.greeting`."""
        return {}

    def meet(self, peer: Peer, now_s: float) -> None:
        """Called once per contact, when the peer's greeting has come."""

    def review_at(self, now_s: float) -> float:
        """The next time at which to greet and decide afresh, should the contact last."""
        return math.inf

    def awaits(self, copy: Copy) -> tuple[str, ...] | None:
        """The only peers that could take `copy`, which lets other contacts be skipped. None means anyone."""
        return None

    def reconsider_at(self, copy: Copy, now_s: float) -> float:
        """The next time after `now_s` at which `decide` or `awaits` may answer differently for this copy."""
        return math.inf

    def on_arrival(self, copy: Copy, sender: str | None, now_s: float) -> None:
        """A copy has come to wait here. It has no `sender` if it is new, or was in the store at the start."""

    def on_departure(self, copy: Copy, receiver: str | None, now_s: float) -> None:
        """A copy has gone. It has no `receiver` if it expired or was dropped."""

    def book(self, copies: Sequence[Copy], peers: Mapping[str, Peer], now_s: float, afresh: bool) -> bool | None:
        """Plan for `copies`, most urgent first, before `decide` is asked about them. `peers` can be sent to now.

        With `afresh` they are all that wait and are not yet leaving, because a contact has changed, a peer has
        refused one, or `review_at` has come. Otherwise they have just arrived, and the answer True asks for a call
        with `afresh`. There is no call while there is no peer.
        """
        return None

    def send_order(self, copy: Copy, peer: Peer) -> tuple[Any, ...]:
        """With `books_queue`: of the copies that are to go to one peer, that with the lowest key goes first."""
        return urgency(copy)

    def batch_bytes(self, copy: Copy, peer: Peer) -> float:
        """With `books_queue`: the most bytes that a batch of several copies may have, up to and including this one."""
        return math.inf

    def needs_greeting(self, peer: str) -> bool:
        """With `books_queue`: whether to exchange greetings with this peer, though the policy does not set `greets`."""
        return False


class Timetabled(Policy):
    """One that chooses by the hour, and so needs another way to choose when a device's clock is in doubt."""

    def leads_toward(self, copy: Copy, peer: str) -> bool:
        """Whether `peer` is a next hop for the copy at any hour."""
        raise NotImplementedError

    def is_out_of_date(self, copy: Copy, now_s: float) -> bool:
        """Whether the copy's routes are for another period, although the timetable goes on."""
        return False


class SteadyPolicy(Policy):
    """One whose `awaits` names the peers, and changes its answer only with new routes or at `reconsider_at`.

    The node may then keep the answers. It cannot assume that of a user's policy.
    """

    def awaits(self, copy: Copy) -> tuple[str, ...]:
        raise NotImplementedError
