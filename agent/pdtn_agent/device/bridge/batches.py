"""What one bridge sends to another: a run of MQTT messages, as compressed msgpack."""

import zlib
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from pdtn_agent.protocol.routing import Count

_FORMAT = b"pdtn mqtt 2\n"
# Format 1 lacks the last two fields of a `Publication`, which then take their defaults.
_READABLE_FORMATS = (b"pdtn mqtt 1\n", _FORMAT)
# MQTT's largest message, and as much again as a batch holds besides.
_MAX_INFLATED_BYTES = 270_000_000
Text = Annotated[str, Meta(pattern=r"\A[^\x00]*\Z", max_length=65535)]
#: A serial number's bits above these tell apart the starts of the bridge that gathered the message.
BITS_IN_START = 24


class Publication(Struct, array_like=True, omit_defaults=True, gc=False):
    """An MQTT message, with those of its properties that are meant for the subscriber.

    `expiry_s` is the life that the message had left when it was heard or, in a batch, when the batch was made. It is
    a duration, so that it means the same at two sites whose clocks disagree.
    """

    topic: Annotated[str, Meta(pattern=r"\A[^\x00+#]+\Z", max_length=65535)]
    payload: bytes
    retain: bool = False
    user_properties: tuple[tuple[Text, Text], ...] = ()
    content_type: Text | None = None
    response_topic: Text | None = None
    correlation_data: Annotated[bytes, Meta(max_length=65535)] | None = None
    #: MQTT's payload format indicator, which says that the payload is UTF-8.
    is_text: bool = False
    expiry_s: Annotated[float, Meta(ge=0, le=2**32 - 1)] | None = None


class Batch(Struct, array_like=True):
    """All that is to be published of a `stream` with serial numbers above `after`, up to its last.

    Batches may overlap, and a serial number may be left out. Those up to `settled` have arrived or never will, and
    none before this batch can arrive later than its own `lifetime_s` from now.
    """

    stream: str
    after: Count
    settled: Count
    lifetime_s: Annotated[float, Meta(ge=0, le=1e12)]
    #: The step from each serial number to the next, which packs far better than the numbers do.
    steps: list[Annotated[int, Meta(ge=1, le=2**62)]]
    publications: list[Publication]

    def __post_init__(self) -> None:
        if len(self.steps) != len(self.publications) or self.after + sum(self.steps) > 2**62:
            raise ValueError("its serial numbers do not fit its messages")


def encode(batch: Batch) -> bytes:
    return _FORMAT + zlib.compress(msgspec.msgpack.encode(batch), 9)


def decode(data: bytes) -> Batch:
    """Raises ValueError."""
    if not data.startswith(_READABLE_FORMATS):
        raise ValueError("it is not from a bridge of this version")
    try:
        inflated = zlib.decompressobj().decompress(data[len(_FORMAT) :], _MAX_INFLATED_BYTES)
        return msgspec.msgpack.decode(inflated, type=Batch)
    except (zlib.error, msgspec.DecodeError) as error:
        raise ValueError(str(error)) from None
