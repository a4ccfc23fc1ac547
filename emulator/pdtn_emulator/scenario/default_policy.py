"""Choosing the policy for a scenario that names none.

The choice goes by how the file describes its links, so it costs nothing, and no seed or traffic changes it.
"""

from typing import NamedTuple

from pdtn_core.contacts.grid import Grid
from pdtn_emulator.scenario.model import ScenarioFile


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
    if not file.topology:
        if any(link.windows for link in links):
            return Choice("scheduled", "the links have windows, and it routes round missed and full contacts")
        if any(link.rate for link in links):
            return Choice("scheduled", "the links have rates, and it routes round full contacts")
        if not file.step and all(link.profile in (0, 1) for link in links):
            return Choice("scheduled", "the scenario has no step, and it needs none")
        if file.step and any(Grid(0, file.step, 0).uncounted_s(link.delay) < 0 for link in links):
            return Choice("scheduled", "the links have delays that are not whole steps, and it counts them exactly")
    return Choice("ranked", "the links are chances for each step, as in the paper's model")
