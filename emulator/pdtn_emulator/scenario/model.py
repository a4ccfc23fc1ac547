"""The scenario file's keys. This model validates a file, and is the source of its JSON Schema."""

from datetime import tzinfo
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from pdtn_agent.settings import DropPolicy
from pdtn_core.contacts.grid import instant
from pdtn_core.errors import InputError
from pdtn_emulator.common import limits
from pdtn_emulator.common.values import parse_zone
from pdtn_emulator.scenario.fields import (
    Elevation,
    Fragment,
    GuaranteeText,
    Length,
    Metres,
    Name,
    PositiveLength,
    Priority,
    Probability,
    Rate,
    Section,
    Size,
    Time,
    TimeUnit,
    is_blank,
)

FORMAT = 1


def _shape(value: Any) -> str:
    """The tag of a union's branch. Error messages leave these out of their paths."""
    if value == "random":
        return "@random"
    return "@list" if isinstance(value, list | tuple) else "@map" if isinstance(value, dict | Section) else "@value"


_Constant = Annotated[Probability, Tag("@value")]
_PerStep = Annotated[list[Probability], Tag("@list")]
_ByStep = Annotated[dict[Annotated[int, Field(ge=0)], Probability], Tag("@map")]
_NOT_A_PROFILE = {
    "custom_error_type": "profile",
    "custom_error_message": "expected a probability, a list or a map",
}
Profile = Annotated[_Constant | _PerStep | _ByStep, Discriminator(_shape, **_NOT_A_PROFILE)]
_Random = Annotated[Literal["random"], Tag("@random")]


def _exactly_one(section: Section, *keys: str) -> None:
    given = [key for key in keys if getattr(section, key) is not None]
    if len(given) != 1:
        raise InputError(f"give exactly one of {', '.join(keys)}" + (f", not {' and '.join(given)}" if given else ""))


class RiskSection(Section):
    probability: Probability = 0.0
    """The chance that it strikes, and so cancels every contact under it."""
    period: PositiveLength | None = None
    """It is drawn anew each period. Otherwise once a trial."""
    late: Length = 0.0
    """The mean of one exponential draw by which all its contacts shift."""


_Risk = Annotated[
    Annotated[Probability, Tag("@value")] | Annotated[RiskSection, Tag("@map")],
    Discriminator(_shape, custom_error_type="risk", custom_error_message="expected a chance, or keys with values"),
]
_RiskNames = Annotated[list[Name], BeforeValidator(lambda names: [names] if isinstance(names, str) else names)]


class WindowSection(Section):
    start: Time
    end: Time
    probability: Probability = 1.0
    risks: _RiskNames = []

    @model_validator(mode="after")
    def _is_ordered(self) -> Self:
        if self.end < self.start:
            raise InputError("it ends before it starts")
        return self


class OnceSection(WindowSection):
    weights: list[Annotated[float, Field(ge=0, allow_inf_nan=False)]] | None = None
    """One per step of the span; equal by default."""


class LinkSection(Section):
    between: tuple[Name, Name] | None = None
    """The two ends of a two-way link."""
    source: Name | None = Field(None, alias="from")
    to: Name | None = None
    profile: Profile | None = None
    """A chance per step: a constant, a list, or a map from step number."""
    windows: list[WindowSection] | None = None
    """Contacts that each happen whole or not at all."""
    once: list[OnceSection] | None = None
    """Spans that each hold at most one meeting, one step long."""
    period: PositiveLength | None = None
    local_time: bool | None = None
    """Whether hours that repeat daily are those of `timezone`, and follow its changes of clock."""
    delay: Length = 0.0
    rate: Rate | None = None
    risks: _RiskNames = []
    """The names of the risks that all its contacts are under."""

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if (self.between is None) != bool(self.source and self.to) or (self.between and (self.source or self.to)):
            raise InputError("a link has either between: [a, b], or both from: and to:")
        if self.ends[0] == self.ends[1]:
            raise InputError(f"a link joins {self.ends[0]!r} to itself")
        _exactly_one(self, "profile", "windows", "once")
        return self

    @property
    def ends(self) -> tuple[str, str]:
        return self.between or (self.source or "", self.to or "")


class TopologySection(Section):
    kind: Literal["line", "ring", "grid", "random", "complete"]
    nodes: int = Field(ge=2, le=limits.NODES)
    degree: float = Field(4, gt=0, allow_inf_nan=False)
    """The mean number of neighbours, for the kind `random`."""
    profile: Annotated[_Random | _Constant | _PerStep | _ByStep, Discriminator(_shape)] = "random"


class ColumnsSection(Section):
    """Each is a header name, or a column number from 1."""

    a: Name | None = None
    b: Name | None = None
    start: Name | None = None
    end: Name | None = None
    duration: Name | None = None
    node: Name | None = None
    """This and the rest are for a table of positions."""
    time: Name | None = None
    x: Name | None = None
    y: Name | None = None
    z: Name | None = None
    latitude: Name | None = None
    longitude: Name | None = None


def _at_commas(names: Any) -> Any:
    """As the flag of the same name takes them."""
    return [name.strip() for name in names.split(",")] if isinstance(names, str) else names


_Chosen = Annotated[list[Name], BeforeValidator(_at_commas, json_schema_input_type=list[Name] | str)]


class FileSection(Section):
    file: str
    """Relative to the scenario."""
    format: str | None = None
    columns: ColumnsSection | None = None
    time_unit: TimeUnit | None = None
    between: Annotated[tuple[Name, Name], BeforeValidator(_at_commas)] | None = None
    """The two nodes of a file that names none."""
    rate: Rate | None = None
    """Of contacts that state none."""
    stations: str | None = None
    """For orbits: a table of ground stations, relative to the scenario."""
    min_elevation: Elevation | None = None
    range: Metres | None = None
    """For movement: how far a radio reaches."""
    max_gap: PositiveLength | None = None
    """For movement: a node is absent between two positions that are further apart in time than this."""
    dwell: Length | None = None
    """For GTFS: the least time at a stop."""
    routes: _Chosen = []
    stops: _Chosen = []
    cancelled: Probability = 0.0
    """For GTFS: the chance that a trip does not run."""
    late: Length = 0.0
    """For GTFS: a trip's mean lateness."""


class PlanSection(FileSection):
    probability: Probability = 1.0
    """The chance of each contact that states none and is not permanent."""


class LearnSection(FileSection):
    start: Time | None = None
    end: Time | None = None
    period: PositiveLength = 86400.0


def _file_shorthand(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


_File = Annotated[FileSection, BeforeValidator(_file_shorthand, json_schema_input_type=FileSection | str)]
_PlanFile = Annotated[PlanSection, BeforeValidator(_file_shorthand, json_schema_input_type=PlanSection | str)]
_LearnFile = Annotated[LearnSection, BeforeValidator(_file_shorthand, json_schema_input_type=LearnSection | str)]


class RoutingSection(Section):
    policy: str = Field(default_factory=str)
    """If it is left out, pdtn picks the one that suits the links."""
    copies: int | None = Field(default=None, ge=1, le=1_000_000)
    threshold: Probability = 0.0
    """A scheme uses up the nodes whose reach is above this."""
    deliver_on_sight: bool | None = None
    adverts: Literal["always", "contacts", "provisioned"] = "always"
    """Adverts have a backhaul, or travel only during contacts: from nothing, or after provisioned first tables."""
    noise: float = Field(default=0.0, ge=0, le=1)
    """How far the links that nodes are told differ from the real ones."""
    options: dict[str, Annotated[float, Field(allow_inf_nan=False)]] = {}
    """Parameters of the policy."""


_Nodes = Annotated[
    Annotated[Name, Tag("@value")] | Annotated[list[Name], Field(min_length=1), Tag("@list")],
    Discriminator(_shape, custom_error_type="nodes", custom_error_message="expected a name, or a list of names"),
]
_Sizes = Annotated[
    Annotated[Size, Tag("@value")] | Annotated[tuple[Size, Size], Tag("@list")],
    Discriminator(_shape, custom_error_type="size", custom_error_message="expected a size, or [least, most]"),
]


class TrafficSection(Section):
    source: _Nodes | None = Field(None, alias="from")
    """A node, a group, or a list of them."""
    to: _Nodes | None = None
    at: Time | None = None
    every: PositiveLength | None = None
    count: int | None = Field(None, ge=0, le=limits.MERGED_BUNDLES)
    merge: PositiveLength | None = None
    """With `every`: the bundles of each such span go as one, created with the last of them."""
    pattern: Literal["random", "all-to-one", "all-pairs"] | None = None
    start: Time | None = None
    end: Time | None = None
    file: str | None = None
    format: Literal["csv", "one"] | None = None
    time_unit: TimeUnit | None = None
    size: _Sizes = 0
    """A size, or the least and the most to draw it from."""
    lifetime: Length | None = None
    guarantee: GuaranteeText | None = None
    priority: Priority = 0

    @property
    def is_drawn(self) -> bool:
        """Whether another seed gives other bundles."""
        return self.pattern in ("random", "all-to-one") or self.end is not None or isinstance(self.size, tuple)

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if self.file is not None:
            kind, needs, takes = "a traffic file", {"file"}, {"format", "time_unit"}
        elif self.pattern == "all-pairs":
            timing = {"start", "end"} if self.model_fields_set & {"start", "end"} else {"at", "every", "merge"}
            kind, needs, takes = "the pattern all-pairs", {"pattern"}, {"source", "to", "count", *timing}
        elif self.pattern:
            kind, takes = f"the pattern {self.pattern}", {"pattern", "start", "end", "source", "to"}
            needs = {"count", "to"} if self.pattern == "all-to-one" else {"count"}
        else:
            kind, needs, takes = "a bundle", {"source", "to"}, {"at", "every", "count", "merge"}
        given = self.model_fields_set - {"size", "lifetime", "guarantee", "priority"}
        for keys, problem in ((needs - given, "needs"), (given - needs - takes, "does not take")):
            if keys:
                raise InputError(f"{kind} {problem} {', '.join(sorted(keys)).replace('source', 'from')}")
        if isinstance(self.size, tuple) and (self.size[0] > self.size[1] or self.merge):
            raise InputError("merge needs one size" if self.merge else "give the size as [least, most]")
        if self.merge and not self.every:
            raise InputError("merge needs every, since only repeating traffic is merged")
        if (self.count or 0) > limits.BUNDLES and not self.merge:
            raise InputError(f"{self.count:,} bundles are more than the limit of {limits.BUNDLES:,}")
        return self


def _entries(value: Any) -> Any:
    """One entry need not be in a list, and a file may be given by its name alone."""
    return [_file_shorthand(each) for each in (value if isinstance(value, list) else [value])]


_Traffic = Annotated[
    list[TrafficSection],
    BeforeValidator(_entries, json_schema_input_type=list[TrafficSection | str] | TrafficSection | str),
]


_Commands = Annotated[
    list[Annotated[str, Field(min_length=1)]],
    BeforeValidator(lambda lines: [lines] if isinstance(lines, str) else lines, json_schema_input_type=list[str] | str),
]


class NodeSection(Section):
    buffer: Size | None = None
    drop: DropPolicy | None = None
    """What gives way in a full buffer."""
    address: str | None = None
    """For devices: host:port. That of a foreign node may begin with stcp://, mtcp:// or udp://."""
    eid: str | None = None
    """For devices: dtn://name/ or ipn:N.0."""
    beacons: bool | None = None
    """For devices: find neighbours by UDP beacons."""
    foreign: bool | None = None
    """For devices: it runs another BPv7 implementation, not pdtn."""
    tls: bool | None = None
    """For devices: false lets a foreign node in without TLS."""
    reassembles: bool | None = None
    """For devices: this foreign node joins fragments, so every bundle that it gets by UDP is cut to fit one packet."""
    run: _Commands | None = None
    """Shell command lines that pdtn rehearse, and nothing else, starts on this node."""
    image: str | None = None
    """The image that pdtn rehearse --launcher docker runs this node in."""


_Node = Annotated[NodeSection | None, BeforeValidator(lambda value: None if is_blank(value) else value)]


class OneWayCut(Section):
    source: list[Name] = Field(alias="from")
    to: list[Name]


def _groups(value: Any) -> Any:
    return [value] if value and not any(isinstance(each, list) for each in value) else value


_Groups = Annotated[
    list[list[Name]], BeforeValidator(_groups, json_schema_input_type=list[list[Name]] | list[Name]), Tag("@list")
]
FAULT_KINDS = ("crash", "restart", "leave", "join", "partition", "heal", "restart_broker", "link")


class EventSection(Section):
    at: Time | None = None
    after_messages: int | None = Field(None, ge=0)
    """Alone: routing messages into the first convergence. With `at`: message batches of that instant."""
    crash: Name | None = None
    restart: Name | None = None
    leave: Name | None = None
    join: Name | None = None
    partition: Annotated[_Groups | Annotated[OneWayCut, Tag("@map")], Discriminator(_shape)] | None = None
    heal: Literal[True] | None = None
    restart_broker: Literal[True] | None = None
    link: LinkSection | None = None

    @model_validator(mode="before")
    @classmethod
    def _read_flags(cls, data: Any) -> Any:
        """These keys need nothing after them."""
        if not isinstance(data, dict):
            return data
        flags = data.keys() & {"heal", "restart_broker"}
        return data | {
            key: True for key in flags if data[key] is None or str(data[key]).lower() in ("true", "yes", "all")
        }

    @model_validator(mode="after")
    def _is_one_event(self) -> Self:
        _exactly_one(self, *FAULT_KINDS)
        if self.at is None and self.after_messages is None:
            raise InputError("an event needs at or after_messages")
        return self


class FaultsSection(Section):
    loss: Probability = 0.0
    delay: Length = 0.0
    repeat: Probability = 0.0
    reorder: Probability = 0.0
    events: list[EventSection] = []


class ScenarioFile(Section):
    format: int = FORMAT
    step: PositiveLength = Field(default_factory=float)
    """The length of a routing step. It may be left out where neither the policy nor a link counts in steps."""
    duration: PositiveLength
    start: Time = 0.0
    timezone: str = "UTC"
    """The zone of dates that name none, and of links with `local_time`."""
    seed: int = 0
    trials: int = Field(1, ge=1, le=limits.TRIALS)
    risks: dict[Name, _Risk] = {}
    """Causes that contacts share, by name."""
    links: list[LinkSection] = []
    topology: TopologySection | None = None
    plan: _PlanFile | None = None
    learn: _LearnFile | None = None
    replay: _File | None = None
    routing: RoutingSection = Field(default_factory=RoutingSection)
    groups: dict[Name, _Nodes] = {}
    """By name, a list of nodes or a pattern such as sat*."""
    traffic: _Traffic = []
    traffic_scale: float = Field(1, ge=0, le=limits.BUNDLES)
    """Multiplies the number of generated and repeating bundles."""
    fragment: Fragment | None = None
    """Cut large bundles into fragments: of this size or, with true, of the size that devices are given."""
    nodes: dict[Name, _Node] = {}
    node_defaults: NodeSection = Field(default_factory=NodeSection)
    faults: FaultsSection | None = None

    @property
    def end_s(self) -> float:
        return instant(self.start + self.duration)

    @property
    def zone(self) -> tzinfo:
        return parse_zone(self.timezone)

    @property
    def all_links(self) -> list[LinkSection]:
        """With those that events bring."""
        return [*self.links, *(event.link for event in (self.faults.events if self.faults else ()) if event.link)]
