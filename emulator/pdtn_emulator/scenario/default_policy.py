"""Choosing the policy for a scenario that names none.

The choice goes by how the file describes its links, so it costs nothing, and no seed or traffic changes it.
"""

from typing import NamedTuple

from pdtn_core.contacts.grid import Grid
from pdtn_emulator.scenario.model import LinkSection, ScenarioFile


class Choice(NamedTuple):
    policy: str
    why: str

    @property
    def reason(self) -> str:
        return f"no policy is named, so pdtn picked {self.policy}: {self.why}"


def suited_policy(file: ScenarioFile) -> Choice:
    links = file.all_links
    if keys := sorted(file.routing.model_fields_set & {"threshold", "deliver_on_sight"}):
        return Choice("ranked", f"routing.{keys[0]} is one of its settings")
    if file.learn:
        return Choice("utility", "the links are learned from a trace, and it uses whoever turns up")
    if file.replay and not (links or file.plan or file.topology):
        return Choice("delegation", "the contacts are replayed with no links to foresee them, and it needs none")
    if file.plan:
        return Choice("scheduled", "the links come from a contact plan, and it routes round missed and full contacts")
    # `scheduled` books every step of a profile as a contact, which is slow on a generated network of them.
    if not file.topology and (why := _beyond_steps(file)):
        return Choice("scheduled", why)
    return Choice("ranked", "the links are chances for each step, as in the paper's model")


def _beyond_steps(file: ScenarioFile) -> str | None:
    """What the links have that the paper's model lacks, if anything."""
    links = file.all_links
    grid = Grid(file.start, file.step, 0) if file.step else None
    has_chances = any(link.once or link.profile not in (None, 0, 1) for link in links)
    for link in links:
        # Among chances for each step, a certain window of whole steps is only another way to write a profile.
        if link.windows and not (grid and has_chances and _is_like_a_profile(link, grid)):
            return "the links have windows, and it routes round missed and full contacts"
    if any(link.rate for link in links):
        return "the links have rates, and it routes round full contacts"
    if grid is None:
        return None if has_chances else "the scenario has no step, and it needs none"
    if any(grid.uncounted_s(link.delay) < 0 for link in links):
        return "the links have delays that are not whole steps, and it counts them exactly"
    return None


def _is_like_a_profile(link: LinkSection, grid: Grid) -> bool:
    windows = link.windows or []
    if link.risks or any(window.probability < 1 or window.risks or window.start == window.end for window in windows):
        return False
    times_s = [time_s for window in windows for time_s in (window.start, window.end)]
    times_s.append(grid.origin_s + (link.period or 0))
    return all(grid.step_holding(time_s) == grid.first_step_from(time_s) for time_s in times_s)
