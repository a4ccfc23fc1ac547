"""Carrying a socket to and from the standard streams of a container."""

import fcntl
import io
import resource
import socket

from pdtn_emulator.containers.gateway import carry
from support.needs import require


def framed(stream, data):
    return bytes([stream, 0, 0, 0]) + len(data).to_bytes(4) + data


def test_output_and_errors_are_told_apart_in_a_process_with_over_a_thousand_open_files():
    require(resource.getrlimit(resource.RLIMIT_NOFILE)[0] > 2048, "too few files may be open")
    (ours, near), (engine, low), errors = socket.socketpair(), socket.socketpair(), io.BytesIO()
    with ours, near, engine, low, socket.socket(fileno=fcntl.fcntl(low, fcntl.F_DUPFD, 1024)) as far:
        engine.sendall(framed(1, b"out") + framed(2, b"error") + framed(1, b"put"))
        engine.shutdown(socket.SHUT_WR)
        carry(near, far, errors)
        assert (ours.recv(100), errors.getvalue()) == (b"output", b"error")
