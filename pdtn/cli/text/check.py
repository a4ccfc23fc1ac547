"""A check as text."""

from collections.abc import Iterator

from pdtn_emulator.common.wording import counted, exact_length, exact_moment, noted
from pdtn_emulator.jobs.check import CheckResult


def check_lines(result: CheckResult) -> Iterator[str]:
    yield f"{result.scenario}: {counted(result.nodes, 'node')}, {counted(result.links, 'link')}, policy {result.policy}"
    steps = f"{counted(result.steps, 'step')} of {exact_length(result.step)}"
    yield f"Time: {exact_moment(result.start)} to {exact_moment(result.end)}, in {steps}"
    replayed = result.replayed_contacts
    yield "Contacts: " + ("drawn from the links" if replayed is None else f"{replayed:,} replayed")
    yield f"Traffic: {counted(result.bundles, 'bundle')} to {counted(len(result.destinations), 'destination')}"
    yield from noted([*filter(None, [result.policy_reason])])
    yield from (f"warning: {warning}" for warning in result.warnings)
