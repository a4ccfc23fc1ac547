"""A scenario for contacts that nobody knew ahead: as `pdtn learn` would propose it, with comments."""

from dataclasses import replace

from pdtn_emulator.common.wording import length, moment
from pdtn_emulator.contacts.contact_file import cut
from pdtn_emulator.jobs.init.draft import Draft
from pdtn_emulator.jobs.init.from_plan import add_own_traffic
from pdtn_emulator.jobs.init.sample_traffic import Sending, typical_destinations
from pdtn_emulator.jobs.init.source import Source
from pdtn_emulator.jobs.learn.proposal import Proposal, propose

_TRACE_FORMATS = ("tij", "one", "csv", "positions")
_FEWEST_TO_LEARN_FROM = 100
# The time of sending is cut into so many parts, in each of which bundles are taken to expire together.
_SENDINGS = 6
_COMMENTS = {
    "timezone": "The zone of dates that name none, and of daily rhythms.",
    "step": "The length of a routing step.",
    "start": "When the run starts, which is after the training span.",
    "duration": "How long it lasts.",
    "learn": "The training span. Each node learns from it the odds of its own contacts.",
    "replay": "The contacts that happen.",
    "routing": "A policy for contacts that come by chance.",
}


def is_trace(source: Source, draft: Draft) -> bool:
    """A table that gives directions, chances, rates or delays is a plan."""
    contacts, given_rate = source.read.contacts, source.options.bytes_per_s
    if source.read.format not in _TRACE_FORMATS or any(
        not each.two_way or each.probability < 1 or each.delay_s or each.risks or each.bytes_per_s != given_rate
        for each in contacts
    ):
        return False
    if len({each.start_s for each in contacts}) < _FEWEST_TO_LEARN_FROM:
        draft.notes.append("there are too few contacts to learn from, so nodes are told of them ahead, as in a plan")
        return False
    return True


def draft_from_trace(draft: Draft, source: Source) -> None:
    proposal = propose(source.read.contacts, None, None, None)
    known = sorted({node for each in source.read.contacts if each.start_s < proposal.split_s for node in each[2:4]})
    if not source.has_own_traffic:
        proposal = _with_typical_destinations(proposal, source, known)
    settings = proposal.settings(source.section, source.timezone)
    draft.notes.append(
        f"this is taken for a trace, which nodes do not know ahead: they learn until {moment(proposal.split_s)}, "
        f"with a period of {length(proposal.period_s)}. For a plan, write `plan` in place of `learn` and `replay`"
    )
    draft.notes += proposal.notes
    traffic = settings.pop("traffic")
    for key, value in settings.items():
        if key != "format":
            draft.add(_COMMENTS.get(key, ""), **{key: value})
    if source.has_own_traffic:
        add_own_traffic(draft, source)
        return
    draft.add_list("Bundles from random nodes at random times.", "traffic", [("", entry) for entry in traffic])
    draft.add("Multiplies the traffic.", traffic_scale=1)
    bundles = sum(entry["count"] for entry in traffic)
    whither = "each of the others"
    if len(traffic) < len(known):
        whither = f"{len(traffic)} that are together about as easy to reach as all"
    draft.notes.append(
        f"the source has no traffic, so {bundles:,} bundles go from any of the {len(known):,} nodes seen in training "
        f"to {whither}, at random times until one lifetime of {length(proposal.lifetime_s)} before the run ends"
    )


def _with_typical_destinations(proposal: Proposal, source: Source, known: list[str]) -> Proposal:
    """`pdtn learn` tests forecasts, so it draws destinations blindly, and may get mostly easy or mostly hard ones."""
    part_s = (proposal.end_s - proposal.lifetime_s - proposal.start_s) / _SENDINGS
    starts_s = (proposal.start_s + part * part_s for part in range(_SENDINGS))
    sendings = [Sending(each, each + part_s, each + part_s / 2 + proposal.lifetime_s) for each in starts_s]
    replayed = list(cut(source.read.contacts, proposal.start_s, proposal.end_s))
    return replace(proposal, destinations=typical_destinations(replayed, known, sendings, len(proposal.destinations)))
