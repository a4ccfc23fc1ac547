"""Cutting bundles into fragments, as a device does. Nodes carry the fragments, and results speak of the wholes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from statistics import fmean

from msgspec import structs

from pdtn_agent.protocol.bundles import Bundle
from pdtn_agent.settings import FRAGMENT_BYTES, MIN_FRAGMENT_BYTES
from pdtn_core.contacts.links import Link
from pdtn_emulator.scenario.model import ScenarioFile

_FRAGMENTS_PER_CONTACT = 4


def fragment_bytes(file: ScenarioFile, links: Sequence[Link]) -> int:
    """Unless the file gives a size: small enough that several fit into the shortest contact of any link with a rate."""
    if file.fragment and file.fragment is not True:
        return file.fragment
    volumes = [
        link.bytes_per_s * length_s
        for link in links
        if link.bytes_per_s
        for length_s in [window.end_s - window.start_s for window in link.windows] or [file.step]
        if length_s
    ]
    fitting = min(volumes) / _FRAGMENTS_PER_CONTACT if volumes else FRAGMENT_BYTES
    return int(min(FRAGMENT_BYTES, max(MIN_FRAGMENT_BYTES, fitting)))


def fragment_count(bundle: Bundle, max_bytes: int) -> int:
    return _pieces(bundle.size, max_bytes)


def _pieces(size: int, max_bytes: int) -> int:
    return -(-size // max_bytes) if size > max_bytes else 1


def mean_fragment_count(least_bytes: int, most_bytes: int, max_bytes: int) -> float:
    """Of bundles whose sizes are drawn from that range, judged by about a thousand sizes that are spread over it."""
    sizes = range(least_bytes, most_bytes + 1, (most_bytes - least_bytes) // 1000 + 1)
    return fmean(_pieces(size, max_bytes) for size in sizes)


def fragments_of(bundle: Bundle, max_bytes: int) -> Iterator[Bundle]:
    """The bundle itself, if it fits. The ids sort by offset, so the fragments leave in order."""
    if bundle.size <= max_bytes:
        yield bundle
        return
    digits = len(str(bundle.size))
    for offset in range(0, bundle.size, max_bytes):
        size = min(max_bytes, bundle.size - offset)
        yield structs.replace(bundle, id=f"{bundle.id} {offset:0{digits}}+{size}", size=size)


@dataclass(frozen=True)
class Wholes:
    """The bundles as they were sent. The fragments of each follow one another, from its entry in `firsts`."""

    bundles: tuple[Bundle, ...]
    firsts: tuple[int, ...]


def cut_up(bundles: Sequence[Bundle], max_bytes: Sequence[int]) -> tuple[tuple[Bundle, ...], Wholes | None]:
    """All fragments, each bundle's cut to its own size, and their wholes unless every bundle fits."""
    counts = list(map(fragment_count, bundles, max_bytes))
    if sum(counts) == len(bundles):
        return tuple(bundles), None
    fragments = tuple(each for own in map(fragments_of, bundles, max_bytes) for each in own)
    return fragments, Wholes(tuple(bundles), tuple(accumulate(counts[:-1], initial=0)))
