"""A device's folder: `agent.yaml`, which people edit, and `node.json`, which `pdtn provision` writes."""

import os
from pathlib import Path
from typing import Annotated, Any, NamedTuple
from urllib.parse import urlsplit

import msgspec
import yaml
from msgspec import Meta, Struct, field, structs

from pdtn_agent.bpv7 import eids
from pdtn_agent.device.state_folder import Owner, state_folder
from pdtn_agent.mqtt import BrokerAddress
from pdtn_agent.packet_limit import MIN_PACKET_BYTES
from pdtn_agent.settings import FRAGMENT_BYTES, LARGEST_BUNDLE_BYTES, MIN_FRAGMENT_BYTES
from pdtn_agent.speed import MAX_KEEPALIVE_S
from pdtn_core.errors import InputError
from pdtn_core.units import parse_duration, parse_size

FORMAT = 1
CONFIG_FILE, NODE_FILE = "agent.yaml", "node.json"
AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE = "authority.crt", "node.crt", "node.key"
#: Below the home folder, where the systemd unit and every command look first.
USUAL_FOLDER = "pdtn-node"
TCPCL_PORT = 4556
TCPCL, STCP, MTCP, UDP = "tcpcl", "stcp", "mtcp", "udp"
# Those of ION, dtn7-rs and RFC 7122.
_USUAL_PORTS = {STCP: 4456, MTCP: 16162, UDP: 4556}
PATIENCE_S = 7 * 86400
MIN_LIFETIME_S, MAX_LIFETIME_S = 0.001, 1e12
PROBE_S, MIN_PROBE_S, MAX_PROBE_S = 2, 0.01, 86400
KEEPALIVE_S = 5
#: With it every value stays text until its key is known, so that a node may be called `no` or `010`.
YAML_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
EXPRESS_BYTES = 16_000


class Seconds(float):
    pass


class Bytes(int):
    pass


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str, usual_port: int = TCPCL_PORT) -> Address:
    try:
        parts = urlsplit(f"//{text}")
        if parts.hostname and parts.netloc == text and "@" not in text and " " not in text and parts.port != 0:
            parts.hostname.encode("idna")
            return Address(parts.hostname, parts.port or usual_port)
    except ValueError:
        pass
    raise InputError(f"{text!r} is not an address; write it like 192.0.2.7:4556, [2001:db8::7]:4556 or pi.local")


def layer_and_address(text: str) -> tuple[str, Address]:
    """A peer's address may begin with its convergence layer, as in stcp://host:port."""
    layer, has_layer, rest = text.partition("://")
    if not has_layer:
        return TCPCL, parse_address(text)
    if layer not in _USUAL_PORTS:
        raise InputError(f"{text!r} may begin with stcp://, mtcp:// or udp://, or with nothing for TCPCL")
    return layer, parse_address(rest, _USUAL_PORTS[layer])


def metrics_address(text: str) -> Address:
    """A port by itself is on loopback."""
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdigit()):
        raise InputError(f"metrics is a port, or HOST:PORT such as 127.0.0.1:9464, and not {text!r}")
    return parse_address(f"{host or '127.0.0.1'}:{port}")


class Member(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A node of the network. Bundles for a foreign one that is not our neighbour go `via` one of its own."""

    eid: str
    address: str | None = None
    foreign: bool = False
    tls: bool = True
    via: str | None = None
    reassembles: bool = False

    @property
    def layer(self) -> str:
        return layer_and_address(self.address)[0] if self.address else TCPCL


class Broker(BrokerAddress, frozen=True, forbid_unknown_fields=True):
    max_packet: Bytes | None = None


class Config(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """docs/devices.md describes the keys. Once loaded, the paths in it are absolute."""

    format: int = FORMAT
    name: str
    network: Annotated[str, Meta(pattern=r"\A[0-9a-z]{1,64}\Z")]
    nodes: dict[str, Member]
    listen: str | None = None
    beacons: bool = False
    broker: Broker | None = None
    guarantees_to: tuple[str, ...] = ()
    state: str = ""
    lifetime: Seconds = Seconds(30 * 86400)
    fragment: Bytes = Bytes(FRAGMENT_BYTES)
    largest_bundle: Bytes = Bytes(LARGEST_BUNDLE_BYTES)
    # Where the user has not given these two, they follow the speed of the links.
    given_probe: Seconds | None = field(default=None, name="probe")
    given_keepalive: Seconds | None = field(default=None, name="keepalive")
    patience: Seconds = Seconds(PATIENCE_S)
    reports: bool = False
    metrics: str | None = None
    log_bundles: bool = False

    @property
    def probe(self) -> float:
        """As given, or else as on a fast link."""
        return PROBE_S if self.given_probe is None else self.given_probe

    @property
    def keepalive(self) -> float:
        """As given, or else as on a fast link."""
        return KEEPALIVE_S if self.given_keepalive is None else self.given_keepalive


def peers_by(config: Config, *layers: str) -> dict[str, Address]:
    """The nodes that this one reaches by any of these convergence layers."""
    addresses = {name: each.address for name, each in config.nodes.items() if each.address and name != config.name}
    return {name: layer_and_address(text)[1] for name, text in addresses.items() if config.nodes[name].layer in layers}


def check_members(nodes: dict[str, Member]) -> None:
    owners: dict[str, str] = {}
    for name, member in nodes.items():
        if not eids.is_node_id(member.eid):
            raise InputError(f"the eid {member.eid!r} of {name!r} is not a node ID, like dtn://name/ or ipn:7.0")
        if (owner := owners.setdefault(eids.canonical(member.eid), name)) != name:
            raise InputError(f"{owner!r} and {name!r} have the same eid, {member.eid}")
        if not member.tls and not member.foreign:
            raise InputError(f"{name!r} has tls: false, which only a node with foreign: true may have")
        if member.via is not None and member.via not in nodes:
            raise InputError(f"{name!r} is reached via {member.via!r}, which is no node")
        if member.address is not None and layer_and_address(member.address)[0] != TCPCL and not member.foreign:
            raise InputError(f"{name!r} is reached by {member.layer}, which only a node with foreign: true may be")


def _check(config: Config) -> None:
    for name in (config.name, *config.guarantees_to):
        if name not in config.nodes:
            raise InputError(f"{name!r} is not among the nodes")
    check_members(config.nodes)
    if config.listen is not None:
        parse_address(config.listen)
    elif config.beacons:
        raise InputError("beacons announce the port in listen, which is not set")
    if config.metrics is not None:
        metrics_address(config.metrics)
    if config.broker and not 0 < config.broker.port < 65536:
        raise InputError("the broker's port must be from 1 to 65535")
    if config.broker and config.broker.max_packet is not None and config.broker.max_packet < MIN_PACKET_BYTES:
        raise InputError(f"the broker's max_packet must be at least {MIN_PACKET_BYTES:,} bytes")
    for key, minimum, maximum, unit in (
        ("lifetime", MIN_LIFETIME_S, MAX_LIFETIME_S, "seconds"),
        ("probe", MIN_PROBE_S, MAX_PROBE_S, "seconds"),
        ("keepalive", 1, MAX_KEEPALIVE_S, "seconds"),
        ("patience", 1, 1e12, "seconds"),
        ("largest_bundle", 2_000_000, 500_000_000, "bytes"),
        ("fragment", MIN_FRAGMENT_BYTES, config.largest_bundle // 2, "bytes"),
    ):
        if not minimum <= getattr(config, key) <= maximum:
            raise InputError(f"{key} must be from {minimum:,} to {maximum:,.0f} {unit}")


def check_certificates(broker: Broker) -> None:
    try:
        broker.tls_context()
    except OSError as error:
        raise InputError(f"cannot use the certificate files that the broker's settings name: {error}") from None


def _with_unit(kind: type, text: Any) -> Any:
    return kind((parse_duration if kind is Seconds else parse_size)(str(text)))


def config_path(given: str | os.PathLike[str] | None) -> Path:
    return Path(given or os.environ.get("PDTN_CONFIG") or Path.home() / USUAL_FOLDER / CONFIG_FILE).absolute()


def owner_of(path: Path, config: Config) -> Owner:
    return Owner(config.name, config.network, os.path.abspath(path.parent))


def load_config(path: Path) -> Config:
    config = read_config(path)
    return structs.replace(config, state=config.state or str(state_folder(owner_of(path, config))))


def read_config(path: Path) -> Config:
    """Its `state` is empty unless the file names one. No error quotes a line, because it may hold a password."""
    try:
        fields = yaml.load(path.read_bytes(), YAML_LOADER)
        if isinstance(fields, dict) and fields.get("format", str(FORMAT)) != str(FORMAT):
            raise InputError(f"its format is not {FORMAT}, so it needs another version of pdtn")
        config = msgspec.convert(fields, Config, strict=False, dec_hook=_with_unit)
        _check(config)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; give --config the {CONFIG_FILE} of a provisioned node") from None
    except yaml.MarkedYAMLError as error:
        line = f":{error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: {error.problem}") from None
    except (yaml.YAMLError, msgspec.ValidationError, InputError, RecursionError) as error:
        raise InputError(f"{path}: {str(error).replace('`$.', '`')}") from None
    broker = config.broker
    if broker:
        files = {key: getattr(broker, key) for key in ("ca_file", "cert_file", "key_file")}
        broker = structs.replace(broker, **{key: str(path.parent / name) for key, name in files.items() if name})
    return structs.replace(config, broker=broker, state=config.state and str(path.parent / config.state))
