"""Many byte streams over one pipe, each with a flow control of its own, so that a closed link holds up no other."""

import asyncio
import itertools
from collections import deque
from collections.abc import Callable
from typing import IO, Any

import msgspec

from pdtn_agent.rehearsal.messages import Credit, Data, End, Message, News, Order

CHUNK_BYTES = 1 << 16
_WINDOW_BYTES = 8 * CHUNK_BYTES
Streams = tuple[asyncio.StreamReader, asyncio.WriteTransport]
_decode, _encode = msgspec.msgpack.Decoder(Message).decode, msgspec.msgpack.encode


class Channel:
    """One stream each way. Either side ends both, and what it has written before can still be read."""

    def __init__(self, pipe: "Pipe", number: int) -> None:
        self.number = number
        self.is_ended = self.was_closed_here = self._was_credited = False
        self._pipe = pipe
        self._chunks = deque[bytes]()
        self._credit, self._owed = _WINDOW_BYTES, 0
        self._can_read, self._can_write = asyncio.Event(), asyncio.Event()

    async def is_answered(self) -> bool:
        """For one that was just dialled. The host answers with a credit of nothing once it has connected."""
        await self._can_write.wait()
        return self._was_credited

    def answer(self) -> None:
        self._pipe.send(Credit(self.number, 0))

    @property
    def is_empty(self) -> bool:
        return not self._chunks

    async def read(self) -> bytes:
        """Empty at the end. Asking again says that the last chunk has been passed on."""
        if self._owed >= CHUNK_BYTES and not self.is_ended:
            self._pipe.send(Credit(self.number, self._owed))
            self._owed = 0
        while not self._chunks and not self.is_ended:
            self._can_read.clear()
            await self._can_read.wait()
        chunk = self._chunks.popleft() if self._chunks else b""
        self._owed += len(chunk)
        return chunk

    async def write(self, data: bytes) -> None:
        """After the end, it goes nowhere."""
        while self._credit <= 0 and not self.is_ended:
            self._can_write.clear()
            await self._can_write.wait()
        if not self.is_ended:
            self._credit -= len(data)
            self._pipe.send(Data(self.number, data))

    def close(self) -> None:
        if not self.is_ended:
            self.was_closed_here = True
            self._pipe.send(End(self.number))
            self.take(End(self.number))

    def take(self, message: Data | Credit | End) -> None:
        if isinstance(message, Data):
            self._chunks.append(message.data)
        elif isinstance(message, Credit):
            self._credit, self._was_credited = self._credit + message.count, True
        else:
            self.is_ended = True
            del self._pipe.channels[self.number]
        self._can_read.set()
        self._can_write.set()


async def streams_on(reading: IO[Any], writing: IO[Any]) -> Streams:
    """For the two ends of a pair of pipes."""
    loop, reader = asyncio.get_running_loop(), asyncio.StreamReader(2 * _WINDOW_BYTES)
    await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(reader), reading)
    return reader, (await loop.connect_write_pipe(asyncio.Protocol, writing))[0]


class Pipe:
    """One end of it. The host numbers its channels odd, and the emulator even."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.WriteTransport, is_host: bool) -> None:
        self.channels: dict[int, Channel] = {}
        self._reader, self._writer = reader, writer
        self._numbers = itertools.count(int(is_host), 2)

    def send(self, message: Message) -> None:
        if not self._writer.is_closing():
            packed = _encode(message)
            self._writer.write(len(packed).to_bytes(4) + packed)

    def channel(self, number: int | None = None) -> Channel:
        """A new one, or the one that the other end has just named."""
        number = next(self._numbers) if number is None else number
        self.channels[number] = Channel(self, number)
        return self.channels[number]

    async def run(self, on_message: Callable[[Order | News], None]) -> None:
        """Until the other end is gone."""
        try:
            while True:
                size = int.from_bytes(await self._reader.readexactly(4))
                message = _decode(await self._reader.readexactly(size))
                if not isinstance(message, Data | Credit | End):
                    on_message(message)
                elif channel := self.channels.get(message.channel):
                    channel.take(message)
        except (EOFError, ConnectionError):
            for channel in list(self.channels.values()):
                channel.take(End(channel.number))
