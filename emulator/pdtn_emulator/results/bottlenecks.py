"""What a run's folder keeps of its load: a few links, nodes and causes, each in a bounded number of figures."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np
from msgspec import Struct

from pdtn_emulator.contacts.contact_file import Ends
from pdtn_emulator.engine.causes import Cause
from pdtn_emulator.engine.causes import CauseKind as CauseKind
from pdtn_emulator.engine.emulation import Emulation
from pdtn_emulator.engine.holdings import SPANS
from pdtn_emulator.engine.link_use import FULL, LinkUse
from pdtn_emulator.engine.load_watch import TrialLoad

_MAX_CAUSES = 200
# A place that a sample met less often than this would be named by chance.
_MIN_SEARCHED = 4
_MAX_LINKS = 10
_MAX_NODES = 5
_MAX_CELLS_PER_LINK = 300


class Undelivered(Struct):
    """Without a `node`, those of one kind at all the places that are not listed."""

    kind: CauseKind
    node: str
    peer: str
    bundles: int


class LinkLoad(Struct):
    """`cells` are contacts, or parts or runs of them: (start, end, bytes carried, bytes that would have fitted)."""

    sender: str
    receiver: str
    cells: list[tuple[float, float, float, float]]

    @property
    def share(self) -> float:
        return min(1.0, sum(cell[2] for cell in self.cells) / sum(cell[3] for cell in self.cells))

    @property
    def is_saturated(self) -> bool:
        """Whether most of what it carried went while it was full."""
        carried = sum(cell[2] for cell in self.cells)
        return 2 * sum(cell[2] for cell in self.cells if cell[2] >= FULL * cell[3]) > carried


class NodeLoad(Struct):
    """The most that it held in each span of the run."""

    node: str
    buffer_bytes: int | None
    copies: list[int]
    bytes: list[int]


class Bottlenecks(Struct):
    """`undelivered` is of all trials, most first, and all else of the first trial.

    `created` and `delivered` are by span of the run, in bytes if `is_in_bytes`, and else in bundles.
    """

    undelivered: list[Undelivered]
    is_sampled: bool
    links: list[LinkLoad]
    rated_links: int
    queues: list[NodeLoad]
    buffers: list[NodeLoad]
    created: list[float]
    delivered: list[float]
    is_in_bytes: bool

    @property
    def is_overloaded(self) -> bool:
        has_losses = any(each.kind in ("contact", "buffer") for each in self.undelivered)
        return has_losses or any(link.is_saturated for link in self.links)


def bottlenecks_of(emulation: Emulation) -> Bottlenecks:
    scenario, first, causes = emulation.scenario, emulation.loads[0], Counter[Cause]()
    searched = Counter[Cause]()
    for load in emulation.loads:
        causes.update(load.causes)
        searched.update(load.searched)
    nodes = [
        NodeLoad(node, scenario.buffers.get(node), own.most_copies, own.most_bytes)
        for node, own in sorted(first.holdings.items())
        if any(own.most_copies)
    ]
    blamed = Counter({cause.node: count for cause, count in causes.items() if cause.kind == "buffer"})
    limited = [each for each in nodes if each.buffer_bytes and any(each.bytes)]
    buffers = sorted(
        limited or (each for each in nodes if any(each.bytes)),
        key=lambda each: (-blamed[each.node], -sum(each.bytes) / (each.buffer_bytes or 1)),
    )
    count = len(scenario.bundles)
    sizes = np.fromiter((bundle.size for bundle in scenario.bundles), np.float64, count)
    created_s = np.fromiter((bundle.created_s for bundle in scenario.bundles), np.float64, count)
    span_s, weights = (scenario.file.start, scenario.end_s), sizes if sizes.any() else None
    created, delivered = (
        np.histogram(times_s, SPANS, span_s, weights=weights)[0].tolist()
        for times_s in (created_s, np.frombuffer(emulation.trials[0].arrived_s))
    )
    return Bottlenecks(
        undelivered=list(_undelivered(causes, searched)),
        is_sampled=searched.total() < causes.total(),
        links=_fullest_links(first, causes),
        rated_links=len(first.uses),
        queues=sorted(nodes, key=lambda each: -sum(each.copies))[:_MAX_NODES],
        buffers=buffers[:_MAX_NODES],
        created=created,
        delivered=delivered,
        is_in_bytes=weights is not None,
    )


def _undelivered(causes: Counter[Cause], searched: Counter[Cause]) -> Iterator[Undelivered]:
    elsewhere = Counter[CauseKind]()
    for rank, (cause, count) in enumerate(sorted(causes.items(), key=lambda each: (-each[1], each[0]))):
        if rank < _MAX_CAUSES and searched[cause] >= min(count, _MIN_SEARCHED):
            yield Undelivered(*cause, count)
        else:
            elsewhere[cause.kind] += count
    yield from (Undelivered(kind, "", "", count) for kind, count in elsewhere.most_common())


def _fullest_links(load: TrialLoad, causes: Counter[Cause]) -> list[LinkLoad]:
    """Those that cost bundles come first, even if nothing fitted into them."""

    def rank(ends: Ends) -> tuple[int, float]:
        use = load.uses[ends]
        volume = sum(use.volume(at) for at, rate in enumerate(use.rates) if rate < math.inf)
        return causes[Cause("contact", *ends)], sum(use.carried_bytes) / volume if volume else 0

    ranks = {ends: rank(ends) for ends in sorted(load.uses)}
    fullest = sorted((ends for ends in ranks if any(ranks[ends])), key=ranks.__getitem__, reverse=True)
    links = (LinkLoad(*ends, list(_cells(load.uses[ends]))) for ends in fullest[:_MAX_LINKS])
    return [link for link in links if link.cells]


def _cells(use: LinkUse) -> Iterator[tuple[float, float, float, float]]:
    rated = [at for at, rate in enumerate(use.rates) if rate < math.inf]
    stride = max(1, math.ceil(len(rated) / _MAX_CELLS_PER_LINK))
    for first in range(0, len(rated), stride):
        own = rated[first : first + stride]
        carried = sum(use.carried_bytes[at] for at in own)
        yield use.starts_s[own[0]], use.ends_s[own[-1]], round(carried, 3), sum(map(use.volume, own))
