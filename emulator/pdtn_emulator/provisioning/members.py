"""Who the nodes are on the wire, where they listen, and what each is told of the others."""

import ipaddress
from urllib.parse import quote

from msgspec import structs

from pdtn_agent.device.config import TCPCL, TCPCL_PORT, Address, Member, check_members, layer_and_address
from pdtn_core.contacts.links import links_by_node
from pdtn_core.errors import InputError
from pdtn_emulator.scenario.scenario import Scenario


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Members:
    """The endpoint ID, address and neighbours of every node. If none has an address or beacons, all are on loopback."""

    def __init__(self, scenario: Scenario) -> None:
        sections = {name: scenario.node_section(name) for name in scenario.nodes}
        own = links_by_node(scenario.links)
        self.neighbours = {name: sorted({link.peer_of(name) for link in own.get(name, ())}) for name in sections}
        self.beaconing = {name for name, section in sections.items() if section.beacons}
        self.is_on_one_machine = not self.beaconing and not any(section.address for section in sections.values())
        self.by_name = {
            name: Member(
                section.eid or f"dtn://{quote(name, safe='')}/",
                f"127.0.0.1:{TCPCL_PORT + place}" if self.is_on_one_machine else section.address,
                bool(section.foreign),
                section.tls is not False,
                reassembles=bool(section.reassembles),
            )
            for place, (name, section) in enumerate(sections.items())
        }
        try:
            check_members(self.by_name)
        except InputError as error:
            raise scenario.document.error(("nodes",), error) from None

    def listen(self, name: str) -> str | None:
        """On every interface, unless the address is a loopback one: a device's interfaces come and go."""
        written = self.by_name[name].address
        if written is None:
            return str(Address("0.0.0.0", TCPCL_PORT)) if name in self.beaconing else None
        host, port = layer_and_address(written)[1]
        return str(Address(host if is_loopback(host) else "::" if ":" in host else "0.0.0.0", port))

    def host_of(self, name: str) -> str | None:
        """For its certificate, and only where a foreign node may check it: a broker on that host has the same name."""
        address, met = self.by_name[name].address, (self.by_name[each] for each in (name, *self.neighbours[name]))
        is_checked = any(each.foreign and each.tls and each.layer == TCPCL for each in met)
        return layer_and_address(address)[1].host if address and is_checked else None

    def as_told_to(self, name: str) -> dict[str, Member]:
        """Every node's name and ID, so that it can be sent to, but the addresses of neighbours only."""
        told = {}
        for other, member in self.by_name.items():
            if other not in self.neighbours[name]:
                gateways = [each for each in self.neighbours[other] if not self.by_name[each].foreign]
                via = gateways[0] if member.foreign and gateways else None
                # Only its neighbours need to accept a node without TLS.
                member = structs.replace(member, address=None, via=via, tls=True)
            told[other] = member
        return told

    def notes(self) -> list[str]:
        if self.is_on_one_machine:
            return ["no node has an address, so all listen on 127.0.0.1; for real devices, set nodes.NAME.address"]
        return [
            f"{a} and {b} will not find each other; give one of them an address, or both beacons"
            for a, others in self.neighbours.items()
            for b in others
            if a < b and not (self.by_name[a].address or self.by_name[b].address or {a, b} <= self.beaconing)
        ]
