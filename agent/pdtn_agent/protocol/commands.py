"""What the emulator tells a node, and what the node answers. The emulator plays only the physical world."""

from msgspec import Struct

from pdtn_agent.protocol.bundles import Bundle, OpenLink
from pdtn_agent.protocol.forwarding import ContactMessage
from pdtn_agent.protocol.records import Record
from pdtn_agent.protocol.routing import Count, State
from pdtn_core.contacts.links import Link
from pdtn_core.routing.instance import Instance
from pdtn_core.routing.tables import Table

EMULATOR = ""
#: The largest payload that passes through a broker. A larger bundle still counts at its full size.
MAX_PAYLOAD_BYTES = 32_000_000


class MessageBatch(Struct, tag="letter", gc=False):
    """All that a node says to one peer in one beat. It goes straight to that peer, and not through the emulator."""

    beat: Count
    messages: list[ContactMessage]


class Step(Struct, tag="step", omit_defaults=True, gc=False):
    """One beat: a lock-step sub-step within an instant of virtual time.

    The node first waits for the message batches named in `letters`, each a (sender, beat). No batch from before
    `oldest_beat` will be called for again. With `is_alone`, no other node is at work or about to be, so the node may
    start a round without being told to. That saves a beat, and changes nothing else.
    """

    beat: int
    time_s: float
    contacts: list[OpenLink]
    letters: list[tuple[str, int]]
    created: list[Bundle]
    starts_round: bool
    retries: bool
    oldest_beat: int
    is_alone: bool = False


class Stepped(Struct, tag="stepped", gc=False):
    wrote_to: list[str]
    records: list[Record]
    can_offer: bool
    awaits_answer: bool
    is_transferring: bool
    wake_s: float
    awaited_peers: frozenset[str] | None
    held_copies: int = 0
    held_bytes: int = 0


class Finish(Struct, tag="finish"):
    """The trial is over: say what is left, and forget it."""

    time_s: float


class Finished(Struct, tag="finished"):
    records: list[Record]
    held: list[str]
    peak_bytes: int
    peak_copies: int


class Tell(Struct, tag="tell", omit_defaults=True):
    """News for the router. `deaf_to` and `ping` serve faults; `routes` are reused from an earlier run.

    `trace` names a destination whose tables are to be noted as they change, and says what the clock for that reads.
    """

    time_s: float
    starts: bool = False
    ping: bool = False
    deaf_to: frozenset[str] | None = None
    links: tuple[Link, ...] | None = None
    plan: list[tuple[Bundle, float]] = []
    forget_plans_before_s: float | None = None
    routes: list[tuple[Instance, bytes]] = []
    trace: tuple[str, float] | None = None
    #: A destination toward which to prepare schemes, as a device does for when it is out of reach.
    prepare: str | None = None


class Settle(Struct, tag="settle"):
    """Answered once the node waits for no one."""


class Idle(Struct, tag="idle"):
    """`activity` rises with every routing message, so two equal answers mean nothing happened between."""

    activity: int


class Describe(Struct, tag="describe"):
    with_routes: bool = False


class InstanceReport(Struct):
    """`row_sums` stands in for B under `paper`, and for the curves under `scheduled`.

    `routes` is for reuse, and comes only when asked for.
    """

    instance: Instance
    generation: int
    state: State | None
    rounds: int
    table: Table
    row_sums: bytes = b""
    routes: bytes = b""


class PlanReport(Struct):
    bundle: str
    schemes: list[Instance]
    arrivals: list[tuple[int, float]]
    met: bool
    is_approximate: bool
    is_complete: bool
    raw: float


class Traffic(Struct):
    """Routing messages sent, and messages of any kind dropped as invalid. Live adverts are also counted apart."""

    messages: int = 0
    bytes: int = 0
    adverts: int = 0
    rejected: int = 0
    live_messages: int = 0
    live_bytes: int = 0


class Described(Struct, tag="described"):
    instances: list[InstanceReport]
    plans: list[PlanReport]
    incarnation: int
    traffic: Traffic
    traced: list[tuple[float, Table]] = []
    lost: list[str] = []


Command = Step | Finish | Tell | Settle | Describe
Answer = Stepped | Finished | Idle | Described


class Call(Struct, tag="call", gc=False):
    """A command, repeated with the same `serial` until it is answered."""

    serial: Count
    command: Command


class Return(Struct, tag="return", gc=False):
    serial: Count
    answer: Answer


class Failure(Struct, tag="failure"):
    """To the emulator: the node cannot do its part, for a reason that resending does not mend."""

    reason: str


class Rewrite(Struct, tag="rewrite"):
    """The message batch of this beat never reached `peer`, and must be sent again."""

    peer: str
    beat: Count
