"""The steps into which routing divides the time axis."""

import math
from dataclasses import dataclass

#: The shortest time that is told apart. Times are kept to it, so that sums of fractions name the same instant
#: everywhere. A contact of no length lasts this long.
TICK_S = 1e-6
#: Added to a time that has not been rounded, so that it finds whatever starts at that instant.
SLACK_S = TICK_S / 2
#: A delay that exceeds whole steps by at most this share of a step is rounded down, and any other is rounded up.
NEGLIGIBLE_DELAY = 0.05


def instant(time_s: float) -> float:
    return round(time_s, 6)


def rounded_down(time_s: float, length_s: float, origin_s: float = 0.0) -> float:
    """The last time, up to `time_s`, that lies a whole number of `length_s` from `origin_s`."""
    grid = Grid(origin_s, length_s, 0)
    return grid.time_of(grid.step_holding(time_s))


def overlaps(start_s: float, end_s: float, since_s: float, until_s: float) -> bool:
    """Whether any of a contact lies from `since_s` to `until_s`. One of no length counts as its instant."""
    return start_s < until_s and (end_s > since_s or start_s >= since_s)


@dataclass(frozen=True)
class Grid:
    """`steps` steps of `step_s` seconds. Step 0 lies `skipped` steps after `origin_s`.

    Profiles and periods count from the origin, so a device can roll its grid forward. A predicted arrival is `lag_s`
    after the start of its step. That stands for the delays that were rounded down, which would otherwise seem to meet a
    deadline that lies exactly on the start of the step.
    """

    origin_s: float
    step_s: float
    steps: int
    skipped: int = 0
    lag_s: float = 0.0

    @property
    def start_s(self) -> float:
        return self.time_of(0)

    @property
    def end_s(self) -> float:
        return self.time_of(self.steps)

    @property
    def length_s(self) -> float:
        return instant(self.steps * self.step_s)

    def time_of(self, step: int) -> float:
        return instant(self.origin_s + (self.skipped + step) * self.step_s)

    def step_holding(self, time_s: float) -> int:
        return math.floor((time_s - self.origin_s + SLACK_S) / self.step_s) - self.skipped

    def send_step(self, time_s: float) -> int:
        """A bundle that is sent before the grid begins counts as sent on its first step."""
        return max(0, self.step_holding(time_s))

    def first_step_from(self, time_s: float) -> int:
        return math.ceil((time_s - self.origin_s - SLACK_S) / self.step_s) - self.skipped

    def steps_covering(self, duration_s: float) -> int:
        return math.ceil((duration_s - SLACK_S) / self.step_s) if duration_s > 0 else 0

    def delay_steps(self, delay_s: float) -> int:
        """The steps that routing charges for a link's delay."""
        return self.steps_covering(delay_s - NEGLIGIBLE_DELAY * self.step_s)

    def uncounted_s(self, delay_s: float) -> float:
        """What is lost of a delay by rounding it down. It is negative if the delay is rounded up."""
        return instant(delay_s - self.delay_steps(delay_s) * self.step_s)

    def deadline_step(self, time_s: float | None) -> int:
        """The last step whose predicted arrival counts as being by `time_s`."""
        if time_s is None or instant(time_s) >= self.end_s:
            return self.steps - 1
        return min(self.step_holding(time_s - self.lag_s), self.steps - 1)

    def arrival_s(self, step: int) -> float:
        """The time of a predicted arrival on `step`, and so the first deadline that it meets."""
        return instant(self.time_of(step) + self.lag_s)
