"""Joins standard input and output to a TCP port. It is the emulator's way into a container network."""

import contextlib
import os
import socket
import sys
import threading
import time

_CHUNK_BYTES = 1 << 16
# A little less than an MQTT client waits for its answer.
_PATIENCE_S = 3.0


def _connected(host: str, port: int) -> socket.socket:
    give_up_at = time.monotonic() + _PATIENCE_S
    while True:
        try:
            return socket.create_connection((host, port))
        except OSError as error:
            if time.monotonic() > give_up_at:
                sys.exit(f"cannot reach {host}: {error}")
            time.sleep(0.05)


def _pass_input(peer: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while chunk := os.read(0, _CHUNK_BYTES):
            peer.sendall(chunk)
        peer.shutdown(socket.SHUT_RDWR)


def relay(host: str, port: int) -> None:
    peer = _connected(host, port)
    peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    threading.Thread(target=_pass_input, args=(peer,), daemon=True).start()
    with contextlib.suppress(OSError), open(1, "wb") as output:
        while chunk := peer.recv(_CHUNK_BYTES):
            output.write(chunk)
            output.flush()


if __name__ == "__main__":
    relay(sys.argv[1], int(sys.argv[2]))
