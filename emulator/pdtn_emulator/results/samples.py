"""What a result's independent samples are, and how many a narrower interval would need.

The bundles of a trial share its contacts, so they are never samples. A sample is a trial, or a seed where seeds redraw
more than trials do, or a value of a pooled key.
"""

from dataclasses import dataclass, replace
from typing import Literal

from pdtn_core.arrays import Floats
from pdtn_core.contacts.links import Link
from pdtn_emulator.common.statistics import samples_for_width
from pdtn_emulator.common.wording import counted
from pdtn_emulator.engine.contacts import draws_of
from pdtn_emulator.results.estimates import Estimate
from pdtn_emulator.scenario.scenario import Scenario

_ROUND_WIDTHS = [digit / 10**power for power in range(1, 10) for digit in (5, 2, 1)][1:]


@dataclass(frozen=True)
class Narrower:
    """About `count` samples would give the share delivered an interval of this `width`."""

    width: float
    count: int


@dataclass(frozen=True)
class Samples:
    """`redrawn` names what differs between them. `fixed` names what they share though another seed would redraw it."""

    unit: Literal["trial", "seed", "value"]
    count: int
    redrawn: list[str]
    fixed: list[str]
    narrower: Narrower | None = None

    @property
    def is_exact(self) -> bool:
        return not self.redrawn

    @property
    def label(self) -> str:
        """Such as `20 trials, which redraw contacts`."""
        samples, redrawn = counted(self.count, self.unit), " and ".join(self.redrawn)
        if self.unit == "value":
            return f"{samples} of {redrawn}"
        return f"{samples}, which redraw{'s' * (self.count == 1)} {redrawn or 'nothing'}"

    def with_advice(self, shares: Floats, delivery: Estimate) -> "Samples":
        """The aim is a round width of at most half the present one. `shares` has what each sample delivered."""
        if self.is_exact or not delivery.interval:
            return self
        width = next(each for each in _ROUND_WIDTHS if each <= (delivery.high - delivery.low) / 2)
        return replace(self, narrower=Narrower(width, samples_for_width(shares, width)))


def trials_as_samples(scenario: Scenario, count: int, do_differ: bool) -> Samples:
    """Trials may differ though the scenario leaves nothing to chance, if a user's policy draws lots of its own."""
    by_trial = {"contacts": _has_uncertain_contacts(scenario), "message faults": not scenario.message_faults.is_calm}
    redrawn = [name for name, is_drawn in by_trial.items() if is_drawn] or ["the nodes' choices"] * do_differ
    file = scenario.file
    by_seed = {
        "generated traffic": any(section.is_drawn for section in file.traffic),
        "the topology": file.topology and (file.topology.kind == "random" or file.topology.profile == "random"),
        "the noise": file.routing.noise,
    }
    return Samples("trial", count, redrawn, [name for name, is_drawn in by_seed.items() if is_drawn])


def _has_uncertain_contacts(scenario: Scenario) -> bool:
    is_replayed = scenario.replay is not None
    links = [] if is_replayed else [*scenario.real_links, *(event.link for event in scenario.events if event.link)]
    return (
        any(_is_uncertain(link, scenario) for link in links)
        or any(0 < each.probability < 1 for each in (scenario.replay or () if is_replayed else scenario.unforeseen))
        or any(0 < draw.probability < 1 or draw.late_s for draw in draws_of(scenario))
    )


def _is_uncertain(link: Link, scenario: Scenario) -> bool:
    chances = {*link.profile, *(window.probability for window in link.windows)}
    meetings = link.meeting_masses(scenario.grid) if link.once else ()
    return bool(chances - {0, 1}) or any(((masses > 0) & (masses < 1)).any() for _, masses in meetings)
