"""Emptying the socket to the broker as fast as the broker fills it.

paho reads one packet at a time, several times more slowly than Mosquitto writes them. Once the socket is full,
Mosquitto keeps 1,000 more packets and drops the rest. So a thread moves the bytes in bulk into memory, where a burst
waits until paho has read it.
"""

import contextlib
import os
import select
import socket
import threading
import time

_MAX_WAITING_BYTES = 64_000_000
_CHUNK_BYTES = 1 << 18
_FAREWELL_S = 5.0


class ReadAhead:
    """It stands between a client and its broker, and passes on the bytes of both unchanged.

    paho accepts no socket from its caller, so the descriptor of the socket that it has connected is made to lead here.
    TLS is not disturbed by that, because it too only reads and writes the descriptor.
    """

    def __init__(self, descriptor: int) -> None:
        self._broker = socket.socket(fileno=os.dup(descriptor))
        self._broker.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._client, clients_end = socket.socketpair()
        with clients_end:
            for each in (self._broker, self._client, clients_end):
                each.setblocking(False)
            os.dup2(clients_end.fileno(), descriptor, inheritable=False)
        self._incoming, self._outgoing = bytearray(), bytearray()
        self._thread = threading.Thread(target=self._run, name="pdtn-read-ahead", daemon=True)
        self._thread.start()

    @property
    def is_empty(self) -> bool:
        return not self._incoming

    def join(self) -> None:
        """Call it once the client has closed its socket. It waits until the broker has read the client's last bytes."""
        self._thread.join()

    def _run(self) -> None:
        with self._broker, self._client:
            self._relay()
            with contextlib.suppress(OSError):
                self._say_farewell()

    def _relay(self) -> None:
        """Until the client closes. It learns that the broker has gone only when it has read all that came before."""
        broker, client, is_broker_there = self._broker, self._client, True
        while True:
            has_room = is_broker_there and len(self._incoming) < _MAX_WAITING_BYTES
            writers = [end for end, waiting in ((client, self._incoming), (broker, self._outgoing)) if waiting]
            readable = select.select([client, broker] if has_room else [client], writers, [])[0]
            if client in readable and not _receive(client, self._outgoing):
                return
            if broker in readable:
                is_broker_there = _receive(broker, self._incoming)
            _send(broker, self._outgoing)
            _send(client, self._incoming)
            if not is_broker_there and not self._incoming:
                with contextlib.suppress(OSError):
                    client.shutdown(socket.SHUT_WR)

    def _say_farewell(self) -> None:
        """Closing with unread bytes would reset the connection, and the broker could miss the last acknowledgements."""
        give_up_at = time.monotonic() + _FAREWELL_S
        self._broker.settimeout(_FAREWELL_S)
        self._broker.sendall(self._outgoing)
        self._broker.shutdown(socket.SHUT_WR)
        while self._broker.recv(_CHUNK_BYTES) and time.monotonic() < give_up_at:
            pass


def _receive(end: socket.socket, into: bytearray) -> bool:
    """Returns False if the other side has closed."""
    try:
        into += (data := end.recv(_CHUNK_BYTES))
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return bool(data)


def _send(end: socket.socket, waiting: bytearray) -> None:
    """Removes what has been sent from `waiting`, or all of it if the other side has closed."""
    try:
        del waiting[: end.send(waiting) if waiting else 0]
    except BlockingIOError:
        pass
    except OSError:
        waiting.clear()
