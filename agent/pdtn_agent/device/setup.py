"""All that an agent reads from its folder, checked before any of it is used."""

import contextlib
import zlib
from pathlib import Path
from typing import NamedTuple

from pdtn_agent.device.config import (
    AUTHORITY_FILE,
    CERTIFICATE_FILE,
    KEY_FILE,
    NODE_FILE,
    Config,
    check_certificates,
)
from pdtn_agent.device.links.tcpcl_adapter import Credentials, credentials_in
from pdtn_agent.device.node_file import load_node_file
from pdtn_agent.device.timetable import Timetable
from pdtn_agent.settings import NodeSettings


class Setup(NamedTuple):
    """`checksums` are of the files besides `agent.yaml`, by name."""

    config: Config
    settings: NodeSettings
    timetable: Timetable
    credentials: Credentials
    checksums: dict[str, int]

    def changes_to(self, new: "Setup") -> list[str]:
        """The keys of `agent.yaml` that differ, and then the other files that do."""
        fields = zip(Config.__struct_fields__, Config.__struct_encode_fields__, strict=True)
        keys = [key for field, key in fields if getattr(self.config, field) != getattr(new.config, field)]
        return keys + [name for name, checksum in new.checksums.items() if self.checksums.get(name) != checksum]


def load_setup(path: Path, config: Config) -> Setup:
    folder, broker = path.parent, config.broker
    node = load_node_file(folder, config)
    files = [folder / name for name in (NODE_FILE, AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE)]
    if broker:
        check_certificates(broker)
        files += [Path(name) for name in (broker.ca_file, broker.cert_file, broker.key_file) if name]
    checksums = {}
    for file in files:
        with contextlib.suppress(OSError):
            checksums[file.name] = zlib.crc32(file.read_bytes())
    return Setup(config, node.settings, node.timetable, credentials_in(folder), checksums)
