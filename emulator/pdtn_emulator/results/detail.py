"""`detail.json.gz`: what `report` and `explain` need beyond the other files, so that a folder stands alone."""

from typing import Literal

from msgspec import Struct

from pdtn_agent.protocol.bundles import Bundle
from pdtn_core.contacts.grid import Grid
from pdtn_core.contacts.links import Link
from pdtn_core.routing.order_spec import ORDER_SPECS, Order, OrderSpec
from pdtn_emulator.contacts.places import Place
from pdtn_emulator.engine.outcomes import Fate
from pdtn_emulator.results.bottlenecks import Bottlenecks

DETAIL_FILE = "detail.json.gz"
#: What a forecast could not know of a run. Only folders of release 0.3 or earlier have `luck`.
Doubt = Literal["faults", "noise", "learned", "replay", "adverts", "luck"]


class BundleEnding(Struct, array_like=True, gc=False):
    fate: Fate
    arrived_s: float | None
    hops: int | None


class Curve(Struct):
    """The mean forecast of some bundles, given by their places: the chance of arriving within each of `seconds`."""

    label: str
    bundles: list[int]
    seconds: list[float]
    chances: list[float]


class SampledDistribution(Struct):
    """B_x. `chances` is [send step, delay], with the first sampled and the second summed, by their strides."""

    source: str
    destination: str
    send_stride: int
    delay_stride: int
    chances: list[list[float]]


class Detail(Struct, kw_only=True):
    """The content of `detail.json.gz`, so the field names are part of the run folder's format.

    `endings` is [trial][bundle]. With `floods`, a node keeps what it hands on. With `follows_leads`, nodes also used
    encounter recency, which the links do not show. Without `has_records`, `events.jsonl` says nothing of bundles, and
    `bundles` may be only a sample of them.
    """

    format: int
    grid: Grid
    end_s: float
    nodes: tuple[str, ...]
    links: tuple[Link, ...]
    order: Order | None
    floods: bool
    deliver_on_sight: bool
    follows_leads: bool
    tables_change: bool
    bundles: tuple[Bundle, ...]
    predicted: dict[str, float]
    endings: list[list[BundleEnding]]
    main_sources: dict[str, list[str]]
    curves: list[Curve]
    distributions: list[SampledDistribution]
    last_rounds: list[int]
    has_records: bool = True
    #: By trial, for each bundle that was cut: the id of the fragment that settled its fate. Records name fragments.
    deciding_fragments: list[dict[str, str]] = []
    #: Copies were divided by utility and a price, for which the worths of the model were only one term.
    divides_stakes: bool = False
    #: None in a folder of an earlier release.
    bottlenecks: Bottlenecks | None = None
    places: dict[str, Place] = {}
    #: The likeliest first.
    doubts: list[Doubt] = []

    def label(self, node: str) -> str:
        """The name that people know it by, such as that of a bus stop."""
        return place.name if (place := self.places.get(node)) and place.name else node

    @property
    def order_spec(self) -> OrderSpec | None:
        return ORDER_SPECS[self.order] if self.order else None

    @property
    def is_anypath(self) -> bool:
        return self.order_spec is not None and self.order_spec.is_anypath

    @property
    def has_single_next_hop(self) -> bool:
        return self.order_spec is not None and self.order_spec.has_single_next_hop

    @property
    def is_scheduled(self) -> bool:
        return self.order_spec is not None and self.order_spec.is_scheduled
