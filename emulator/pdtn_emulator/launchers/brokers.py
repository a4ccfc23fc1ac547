"""Which broker a run uses."""

import contextlib
import os
import shutil
import socket
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

from pdtn_agent.mqtt import BrokerAddress
from pdtn_agent.packet_limit import MIN_PACKET_BYTES
from pdtn_core.errors import InputError
from pdtn_core.units import parse_size
from pdtn_emulator.common.shipped_files import shipped
from pdtn_emulator.launchers.passwords import hashed_passwords

LOCAL_BROKERS = ("auto", "embedded", "mosquitto")
#: The limit of the brokers that pdtn starts, as in `broker_config/`.
OWN_MAX_PACKET = 2**26
#: How long Mosquitto may take to listen, before `auto` does without it.
MOSQUITTO_START_S = 20.0
OWN_USERNAME = "pdtn"
SETTINGS_FILE, PASSWORD_FILE = "mosquitto.conf", "passwords"
_TLS_FILES = ("ca", "cert", "key")


def find_mosquitto(choice: str) -> str | None:
    found = shutil.which("mosquitto") if choice != "embedded" else None
    if choice == "mosquitto" and not found:
        # Debian puts it where only root's PATH looks.
        found = shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin:/opt/homebrew/sbin")
        if not found:
            raise InputError("mosquitto is not on PATH; install it, or use --broker embedded")
    return found


def fallback_note(log: Path) -> str:
    """Ubuntu's AppArmor profile, for one, lets Mosquitto read settings only below /etc."""
    return f"Mosquitto would not start, so the embedded broker is used instead; see {log}"


def mosquitto_settings(*own_lines: str) -> str:
    """The shipped tuning, followed by a listener and its rules."""
    return (shipped("broker_config") / "mosquitto.conf").read_text(encoding="utf-8") + "\n".join(["", *own_lines, ""])


def loopback_files(port: int, password: str, folder: str) -> dict[str, bytes]:
    """The files for either broker, which go into `folder`. Only the user may be able to read that folder.

    Every user of the machine can reach a port on loopback, so the broker asks for the password.
    """
    settings = mosquitto_settings(
        f"listener {port} 127.0.0.1",
        "allow_anonymous false",
        f"password_file {folder}/{PASSWORD_FILE}",
        # Started as root, Mosquitto would become a user who cannot read that file. Anyone else stays who they are.
        "user root",
    )
    return {SETTINGS_FILE: os.fsencode(settings), PASSWORD_FILE: hashed_passwords({OWN_USERNAME: password}).encode()}


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        # With nothing there, a socket that is given that very port connects to itself.
        return probe.connect_ex(("127.0.0.1", port)) == 0 and probe.getsockname()[1] != port


def _max_packet(text: str) -> int:
    with contextlib.suppress(InputError):
        if (size_bytes := parse_size(text)) >= MIN_PACKET_BYTES:
            return size_bytes
    raise InputError(f"the broker's max_packet must be a size of at least {MIN_PACKET_BYTES:,} bytes, such as 128kB")


def parse_broker_url(url: str) -> BrokerAddress:
    """No error repeats the URL, because it may hold a password."""
    try:
        parts = urlsplit(url)
        host, port = parts.hostname, parts.port
    except ValueError:
        raise InputError("the broker's URL has a bad host or port; percent-encode any password") from None
    if parts.scheme not in ("mqtt", "mqtts") or not host or parts.path.strip("/"):
        raise InputError(f"the broker is one of {', '.join(LOCAL_BROKERS)}, or a URL such as mqtts://user@host:8883")
    options = dict(parse_qsl(parts.query))
    if options.keys() - {"max_packet", *((*_TLS_FILES, "strict") if parts.scheme == "mqtts" else ())}:
        raise InputError("a broker's URL takes the option max_packet; only mqtts:// takes ca, cert, key and strict")
    if options.get("strict", "true") not in ("true", "false"):
        raise InputError("the broker's option strict is true or false")
    files = {key: options[key] for key in _TLS_FILES if key in options}
    for option, path in files.items():
        if not Path(path).is_file():
            raise InputError(f"the broker's {option} file {path} does not exist") from FileNotFoundError(path)
    ca_file, cert_file, key_file = (str(Path(files[key]).resolve()) if key in files else None for key in _TLS_FILES)
    username = unquote(parts.username) if parts.username else os.environ.get("PDTN_BROKER_USERNAME")
    password = unquote(parts.password) if parts.password else os.environ.get("PDTN_BROKER_PASSWORD")
    tls = parts.scheme == "mqtts"
    return BrokerAddress(
        host=host,
        port=port or (8883 if tls else 1883),
        username=username,
        password=password,
        tls=tls,
        ca_file=ca_file,
        cert_file=cert_file,
        key_file=key_file,
        strict=options.get("strict") != "false",
        max_packet=_max_packet(options["max_packet"]) if "max_packet" in options else None,
    )
