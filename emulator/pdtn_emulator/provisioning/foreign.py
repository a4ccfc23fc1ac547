"""What other implementations need of their neighbours, and a scenario may lack."""

from collections.abc import Iterator

from pdtn_agent.device.config import MTCP, TCPCL, UDP
from pdtn_emulator.common.wording import listed
from pdtn_emulator.provisioning.members import Members
from pdtn_emulator.scenario.scenario import Scenario


def foreign_notes(members: Members, scenario: Scenario) -> Iterator[str]:
    for name in scenario.foreign_nodes:
        member = members.by_name[name]
        ours = [each for each in members.neighbours[name] if not members.by_name[each].foreign]
        unaddressed = [each for each in ours if not members.by_name[each].address]
        yield from naming_notes(members, name)
        if member.layer != TCPCL and unaddressed:
            unless = "; only µD3TN's smtcp needs none" if member.layer == MTCP else ""
            yield f"{name} sends by {member.layer} to a node's own address, and {listed(unaddressed)} has none{unless}"
        if member.layer == TCPCL and member.tls:
            yield f"{name} must show its certificate; HDTN and Hardy send none when they call, and need tls: false"
            if unaddressed:
                yield (
                    f"the certificate of {listed(unaddressed)} has no host name, which Hardy wants of a node that "
                    f"{name} calls; set its address"
                )
        if member.layer == UDP:
            yield f"UDP cannot tell whether {name} is there, so a bundle sent in a contact that fails is lost"
            if not member.reassembles:
                yield f"if {name} joins fragments, as ION does, give it reassembles: true, so that no datagram is large"


def naming_notes(members: Members, foreign: str) -> Iterator[str]:
    member = members.by_name[foreign]
    named = [name for name, each in members.by_name.items() if not each.eid.startswith("ipn:")]
    # ION speaks STCP and UDP, and HDTN all but MTCP.
    if named and member.layer != MTCP and (member.layer != TCPCL or member.eid.startswith("ipn:")):
        yield f"ION and HDTN route only by ipn names; if {foreign} is one, give {listed(named)} an eid like ipn:7.0"
