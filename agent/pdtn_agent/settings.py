"""Everything a node is given. Of the network, that is its own links and nothing else."""

from dataclasses import replace
from typing import Literal

from msgspec import Struct

from pdtn_core.contacts.grid import Grid
from pdtn_core.contacts.links import Link
from pdtn_core.delivery.caution import Caution
from pdtn_core.delivery.correction import Correction
from pdtn_core.delivery.measured import Measured
from pdtn_core.routing.scheduled.scale import DEFAULT_GAP_S

# With its blocks, a fragment of this size fits the 64,000 bytes that dtn7-rs takes.
FRAGMENT_BYTES, MIN_FRAGMENT_BYTES = 60_000, 256
LARGEST_BUNDLE_BYTES = 16_000_000

DropPolicy = Literal["refuse", "oldest", "newest", "largest", "soonest-expiry"]


class Timing(Struct, frozen=True):
    """Silence for `resend_s` earns a resend; for `patience_s` the other side counts as lost."""

    resend_s: float = 2.0
    patience_s: float = 600.0

    def backoff_s(self, attempts: int) -> float:
        # Capped, so that even a very lossy link gets many tries before patience ends.
        return min(self.resend_s * 1.5 ** min(attempts, 20), max(self.resend_s, self.patience_s / 30))


class NodeSettings(Struct, frozen=True, kw_only=True):
    name: str
    links: tuple[Link, ...]
    grid: Grid
    policy: str = "ranked"
    options: dict[str, float] = {}
    copies: int = 1
    # The most schemes in a plan for a guarantee.
    most_copies: int | None = None
    threshold: float = 0.0
    # By number of copies: what a source applies to its forecasts when it plans for a guarantee.
    corrections: dict[int, Correction] = {}
    # On learned links: how far those forecasts may be off.
    caution: Caution | None = None
    deliver_on_sight: bool = False
    is_destination: bool = False
    # The most columns of B that adverts toward this node carry, on a grid too long for all of them.
    most_deadlines: int = 0
    # Whether routing messages go over a backhaul that is always up, or only during contacts. Under `provisioned` they
    # go during contacts, and the node begins with `first_routes`, which are packed and by destination.
    adverts: Literal["always", "contacts", "provisioned"] = "always"
    first_routes: dict[str, bytes] = {}
    buffer_bytes: int | None = None
    drop: DropPolicy = "refuse"
    # A copy may make `hop_limit` hops in a row without resting for longer than `rest_s`.
    hop_limit: int = 64
    rest_s: float = 0.0
    batch_bytes: int = 32_000_000
    # On real links words take time too. With this, offers, summary vectors and the work on a backlog go in pieces.
    batch_copies: int | None = None
    # So many bytes for each destination may pass a full buffer, if they can leave at once.
    express_bytes: int = 0
    timing: Timing = Timing()
    # The timing of subscriptions and probes, which go to distant nodes, if it is not `timing`.
    planning: Timing | None = None
    # On a wall clock the grid moves on by this many steps at a time. With `repeats`, so does every link in the network.
    period_steps: int = 0
    repeats: bool = False
    # Neighbours that run another implementation, and so take no part in routing.
    foreign: frozenset[str] = frozenset()
    # Under `scheduled`: the usual time between one node's contacts in this network.
    gap_s: float = DEFAULT_GAP_S
    # Under `opportunistic`, by destination and send step: what each number of copies achieved from here.
    measured: dict[str, dict[int, dict[int, Measured]]] = {}
    # Some link of the network, perhaps none of its own, is under a shared risk.
    has_risks: bool = False
    # The one exception to knowing only its own links: every link of the network, for a policy that asks for them.
    contact_plan: tuple[Link, ...] = ()
    # A record of each copy that is let go, which only the measuring of buffers needs.
    reports_given_up: bool = False
    # It keeps its part in routing across a restart. An emulated node does not, since its restart is a fault to survive.
    resumes_routing: bool = False

    def grid_at(self, time_s: float) -> Grid:
        """Moved on to the period that holds `time_s`."""
        period = self.period_steps
        return replace(self.grid, skipped=max(0, self.grid.step_holding(time_s)) // period * period if period else 0)
