"""The site's broker: settings for a Mosquitto of its own, or the way to one that the user has already."""

import getpass
import hashlib
from pathlib import Path

from msgspec import structs

from pdtn_agent.device.config import AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE
from pdtn_agent.mqtt import BrokerAddress
from pdtn_agent.protocol.topics import Topics, token
from pdtn_core.errors import InputError
from pdtn_emulator.launchers.brokers import mosquitto_settings
from pdtn_emulator.provisioning.certificates import Authority
from pdtn_emulator.provisioning.members import Members, is_loopback

SETTINGS_FILE = "mosquitto.conf"
_MAX_COMMON_NAME = 64
_COPIES = {"ca_file": "broker-authority.crt", "cert_file": "broker-client.crt", "key_file": "broker-client.key"}


def user_of(name: str) -> str:
    """The common name in a node's certificate."""
    spelt = token(name)
    return spelt if len(spelt) <= _MAX_COMMON_NAME else f"_{hashlib.sha256(name.encode()).hexdigest()[:32]}_"


def is_ours(broker: BrokerAddress) -> bool:
    """A URL that brings credentials, or has no TLS, names a broker that is set up already."""
    return broker.tls and not (broker.username or broker.password or broker.ca_file or broker.cert_file)


def as_told_to_nodes(broker: BrokerAddress) -> tuple[BrokerAddress, dict[str, bytes]]:
    """The address, and the files that it names which a node's folder does not have anyway."""
    if is_ours(broker):
        return structs.replace(broker, ca_file=AUTHORITY_FILE, cert_file=CERTIFICATE_FILE, key_file=KEY_FILE), {}
    names = {key: name for key, name in _COPIES.items() if getattr(broker, key)}
    files = {name: Path(getattr(broker, key)).read_bytes() for key, name in names.items()}
    return structs.replace(broker, **names), files


def _access_rules(network: str, members: Members) -> str:
    topics = Topics(network)
    lines = ["# A node publishes under its own name only, and hears only what is meant for it."]
    for name, member in members.by_name.items():
        if not member.foreign:
            lines += ["", f"user {user_of(name)}", f"topic write {topics.prefix}/{token(name)}/#"]
            lines += [f"topic read {topics.inbox(name)}"]
            lines += [f"topic read {topics.between(other, None)}" for other in members.neighbours[name]]
    return "\n".join(lines) + "\n"


def broker_files(broker: BrokerAddress, folder: Path, authority: Authority, members: Members) -> dict[str, bytes]:
    if not str(folder).isprintable():
        raise InputError("Mosquitto cannot be given a path with a control character; choose another --out")
    try:
        credentials = authority.for_broker(broker.host)
    except ValueError:
        raise InputError(f"the broker's host {broker.host!r} is neither a name nor an address") from None
    settings = mosquitto_settings(
        "# Started as root, Mosquitto becomes this user, who must be able to read the key.",
        f"user {getpass.getuser()}",
        f"listener {broker.port} {broker.host if is_loopback(broker.host) else ''}".rstrip(),
        f"cafile {folder / AUTHORITY_FILE}",
        f"certfile {folder / 'broker.crt'}",
        f"keyfile {folder / 'broker.key'}",
        f"acl_file {folder / 'acl'}",
        "require_certificate true",
        "use_identity_as_username true",
        "allow_anonymous false",
    )
    return {
        SETTINGS_FILE: settings.encode(),
        AUTHORITY_FILE: authority.credentials.certificate,
        "broker.crt": credentials.certificate,
        "broker.key": credentials.key,
        "acl": _access_rules(authority.network, members).encode(),
    }
