"""What a bridge reports when it ends."""

from dataclasses import dataclass


@dataclass
class Counts:
    """Only one of the bridge's threads writes each field, so they need no lock."""

    gathered: int = 0
    #: The messages that this site's broker is known to have dropped before the bridge could take them.
    dropped: int = 0
    batches: int = 0
    expired_outbound: int = 0
    published: int = 0
    refused: int = 0
    expired_inbound: int = 0

    def as_dict(self) -> dict[str, int]:
        counts = {name: getattr(self, name) for name in ("gathered", "batches", "published", "dropped", "refused")}
        return counts | {"expired": self.expired_outbound + self.expired_inbound}
