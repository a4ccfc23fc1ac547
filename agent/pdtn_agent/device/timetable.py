"""What provisioning tells a device about the timetable as a whole, beyond its own links."""

import zlib

import numpy as np
from msgspec import Struct

from pdtn_core.arrays import Floats, Ints
from pdtn_core.contacts.grid import Grid

#: A distribution is kept as so many quantiles.
QUANTILES = 100
NEVER = -1


class Timetable(Struct, frozen=True):
    """`version` is the same on all devices that were given the same links.

    A node's own tables say how long a bundle takes from it, and `returns` how long one takes to it. For each other
    node that is `pack` of [send step, quantile]: the steps until it arrives, or NEVER. If it `repeats`,
    the send steps are those of one period.

    `tables` has, by destination, the packed and compressed routes that the neighbours' adverts would give.
    `provisioned_s` is the start of the day on which it was written, so a clock that reads less is wrong.
    """

    version: str | None = None
    returns: dict[str, bytes] = {}
    repeats: bool = False
    provisioned_s: float = 0.0
    tables: dict[str, bytes] = {}

    def __post_init__(self) -> None:
        try:
            if not all(len(_unpacked(each)) for each in self.returns.values()):
                raise ValueError("a table of returns is empty")
            for packed in self.tables.values():
                zlib.decompress(packed)
        except zlib.error as error:
            raise ValueError(str(error)) from None


def pack(waits: Ints) -> bytes:
    return zlib.compress(waits.astype("<i4").tobytes())


def _unpacked(packed: bytes) -> Ints:
    return np.frombuffer(zlib.decompress(packed), "<i4").reshape(-1, QUANTILES)


def return_times(timetable: Timetable, source: str, grid: Grid, sent_s: Floats) -> Floats | None:
    """For bundles that `source` sends here at each of these times, as [time, quantile]: the start of the step in which
    they arrive, or infinity. None if the table does not reach that far, or there is none.
    """
    if source not in timetable.returns:
        return None
    waits = _unpacked(timetable.returns[source])
    steps = np.array([grid.send_step(each) for each in sent_s.tolist()], dtype=np.int64)
    is_known = (steps < len(waits)) | timetable.repeats
    if not is_known.any():
        return None
    rows = waits[steps % len(waits)]
    return np.where((rows != NEVER) & is_known[:, None], grid.start_s + (steps[:, None] + rows) * grid.step_s, np.inf)
