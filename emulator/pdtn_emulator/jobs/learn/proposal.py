"""A scenario proposed for a trace: learn from its first half, and replay the second."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from pdtn_core.contacts.grid import instant, rounded_down
from pdtn_core.errors import InputError
from pdtn_core.units import format_duration
from pdtn_emulator.common.wording import counted, exact_moment, length, moment
from pdtn_emulator.common.zones import DAY_S
from pdtn_emulator.contacts.contact_file import Contact
from pdtn_emulator.jobs.learn.rounding import guessed_period, round_period, step_for
from pdtn_emulator.learning.rhythm import period_of
from pdtn_emulator.learning.spans import busy_periods, working
from pdtn_emulator.scenario.model import FORMAT

_MAX_STEPS = 336
# Stray contacts before or after the body of a trace are left out, if they are no more than this share of it.
_MAX_STRAY_SHARE = 0.1
# The split moves on to the end of the first period, if that leaves this share of the contacts to replay.
_MIN_REPLAYED_SHARE = 0.15
_DESTINATIONS, _BUNDLES = 20, 1000
_LIFETIME_PERIODS = 2


@dataclass(frozen=True)
class Proposal:
    """Training runs from `first_s` to `split_s`, and the replay from `start_s` to `end_s`."""

    period_s: float
    step_s: float
    first_s: float
    split_s: float
    start_s: float
    end_s: float
    destinations: list[str]
    notes: list[str]

    @property
    def lifetime_s(self) -> float:
        half_s = (self.end_s - self.start_s) / 2
        return min(_LIFETIME_PERIODS * self.period_s, rounded_down(half_s, self.step_s) or half_s)

    def until(self, last_s: float) -> "Proposal":
        """With training up to `last_s`, and the run at the same hours of a later period."""
        split_s = instant(rounded_down(last_s, self.step_s) + self.step_s)
        later_s = math.ceil((split_s - self.start_s) / self.period_s) * self.period_s
        return replace(
            self, split_s=split_s, start_s=instant(self.start_s + later_s), end_s=instant(self.end_s + later_s)
        )

    def settings(self, trace: dict[str, Any], timezone: str) -> dict[str, Any]:
        """`trace` is the section that names the file."""
        time = format_duration
        sending = {"count": _BUNDLES // len(self.destinations), "end": time(self.end_s - self.lifetime_s)}
        return {
            "format": FORMAT,
            **({"timezone": timezone} if timezone != "UTC" else {}),
            "step": time(self.step_s),
            "start": time(self.start_s),
            "duration": time(self.end_s - self.start_s),
            "learn": trace | {"start": time(self.first_s), "end": time(self.split_s), "period": time(self.period_s)},
            "replay": dict(trace),
            "routing": {"policy": "utility"},
            "traffic": [
                {"pattern": "all-to-one", "to": node, **sending, "lifetime": time(self.lifetime_s)}
                for node in self.destinations
            ],
        }


def propose(
    contacts: Sequence[Contact], period_s: float | None, step_s: float | None, split_s: float | None
) -> Proposal:
    """Whatever is None gets chosen. Only the first half of the trace has a say in the period and the step."""
    first_s, last_s = contacts[0].start_s, contacts[-1].start_s
    if first_s == last_s:
        raise InputError("all the trace's contacts open at one instant, so none can be held out")
    if split_s is not None and not first_s < split_s <= last_s:
        raise InputError(
            f"the split must leave contacts on both sides: they open {exact_moment(first_s)} to {exact_moment(last_s)}"
        )
    notes: list[str] = []
    contacts = _without_strays(contacts, split_s, notes)
    first_s, last_s = contacts[0].start_s, contacts[-1].start_s
    middle_s = (first_s + last_s) / 2 if split_s is None else split_s
    if period_s is None:
        period_s = period_of([contact for contact in contacts if contact.start_s < middle_s])
        if period_s is None:
            period_s = DAY_S if last_s - first_s >= DAY_S else guessed_period(middle_s - first_s)
            period_s = round_period(period_s, step_s, 0)
            notes.append(f"no rhythm shows in the training span, so the period of {length(period_s)} is a guess")
        else:
            period_s = round_period(period_s, step_s, last_s - first_s)
    step_s = step_s or step_for(period_s)
    if split_s is None:
        split_s = _split_near(middle_s, contacts, period_s, step_s)
    # Days off after the split are skipped.
    next_s = next(contact.start_s for contact in contacts if contact.start_s >= split_s)
    start_s = rounded_down(next_s, period_s, split_s)
    periods = min((last_s - start_s) / period_s, max(1, _MAX_STEPS * step_s // period_s))
    end_s = instant(start_s + math.ceil(periods * period_s / step_s + (periods % 1 > 0 or not periods)) * step_s)
    known = sorted({name for contact in contacts if contact.start_s < split_s for name in (contact.a, contact.b)})
    destinations = sorted(random.Random(0).sample(known, min(len(known), _DESTINATIONS)))
    return Proposal(
        period_s=period_s,
        step_s=step_s,
        first_s=rounded_down(first_s, step_s),
        split_s=split_s,
        start_s=start_s,
        end_s=end_s,
        destinations=destinations,
        notes=notes,
    )


def _without_strays(contacts: Sequence[Contact], split_s: float | None, notes: list[str]) -> Sequence[Contact]:
    """Loggers are tried out before a study and trickle on after it. Halving such a trace would replay the trickle."""
    days = working(busy_periods(contacts, DAY_S, contacts[0].start_s))
    # Days are counted from the first contact, so the margin keeps a day that they cut in two.
    start_s, end_s = days[0].start_s - DAY_S / 2, days[-1].end_s + DAY_S / 2
    body = [contact for contact in contacts if start_s <= contact.start_s < end_s]
    strays, first_s, last_s = len(contacts) - len(body), body[0].start_s, body[-1].start_s
    leaves_both_sides = first_s < last_s if split_s is None else first_s < split_s <= last_s
    if not 0 < strays <= _MAX_STRAY_SHARE * len(contacts) or not leaves_both_sides:
        return contacts
    notes.append(
        f"the trace is nearly silent outside {moment(first_s)} to {moment(last_s)}, as when loggers start early or "
        f"stop one by one; the scenario leaves out those {counted(strays, 'contact')}"
    )
    return body


def _split_near(middle_s: float, contacts: Sequence[Contact], period_s: float, step_s: float) -> float:
    """On a whole period if it can be. Hours that training never watched would be taken for as busy as the rest."""
    first_s, last_s = contacts[0].start_s, contacts[-1].start_s
    whole = (round(middle_s / period_s) * period_s, math.ceil(middle_s / step_s) * step_s)
    split_s = instant(next((each for each in whole if first_s < each <= last_s), middle_s))
    once_round_s = instant(rounded_down(first_s, step_s) + period_s)
    left = sum(contact.start_s >= once_round_s for contact in contacts)
    return max(split_s, once_round_s) if left >= _MIN_REPLAYED_SHARE * len(contacts) else split_s
