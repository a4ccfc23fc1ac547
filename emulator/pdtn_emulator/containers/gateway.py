"""The emulator's way to a broker on an internal network, wherever the engine is.

A small container sits on that network. Each connection to a loopback port here becomes a relay process
there, and its bytes travel through the engine's API. The container reads a standard input that only this
process holds, so it stops when the emulator dies: that is how `pdtn clean` tells a dead run from a live one.
"""

import contextlib
import selectors
import socket
import socketserver
import struct
import threading
from collections.abc import Iterator, Mapping
from typing import IO, Any

from docker import DockerClient
from docker.errors import DockerException
from docker.models.containers import Container

from pdtn_core.errors import InputError
from pdtn_emulator.containers.deployment import BROKER_PORT
from pdtn_emulator.containers.engine import DockerTarget

GATEWAY = "gateway"
_CHUNK_BYTES = 1 << 16
# The engine heads each piece of output with its stream and its length.
_HEADER = struct.Struct(">BxxxL")
_STANDARD_OUTPUT = 1
# `select` fails on a descriptor above 1,023, as a large rehearsal has.
_Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)


@contextlib.contextmanager
def hijacked(stream: Any) -> Iterator[socket.socket]:
    """The SDK hands over a socket or a file around one, and keeps the HTTP response on it."""
    with contextlib.closing(stream), contextlib.closing(stream._response):
        yield getattr(stream, "_sock", stream)


def start_gateway(holding: contextlib.ExitStack, target: DockerTarget, network_options: Mapping[str, Any]) -> Container:
    """Also makes the network, but only once the gateway runs, so that `pdtn clean` never takes this run for dead."""
    client = target.client
    gateway = client.containers.create(
        target.agent_image,
        entrypoint=["cat"],
        stdin_open=True,
        network_mode="none",
        healthcheck={"test": ["NONE"]},
        **target.container_options(GATEWAY),
    )
    holding.enter_context(hijacked(gateway.attach_socket(params={"stdin": 1, "stream": 1})))
    gateway.start()
    network = client.networks.create(target.network, internal=True, labels=target.labels(), **network_options)
    client.api.disconnect_container_from_network(str(gateway.id), "none")
    network.connect(gateway)
    return gateway


def carry(near: socket.socket, far: socket.socket, errors: IO[bytes] | None = None) -> None:
    """Between a plain socket and the standard streams of a process in a container, until either ends."""
    unread, selector = b"", _Selector()
    for end in (near, far):
        selector.register(end, selectors.EVENT_READ, end)
    while True:
        readable = selector.select()[0][0].data
        if not (chunk := readable.recv(_CHUNK_BYTES)):
            return
        if readable is near:
            far.sendall(chunk)
            continue
        unread += chunk
        while len(unread) >= _HEADER.size:
            stream, length = _HEADER.unpack_from(unread)
            if len(unread) < (end := _HEADER.size + length):
                break
            if stream == _STANDARD_OUTPUT:
                near.sendall(unread[_HEADER.size : end])
            elif errors:
                errors.write(unread[_HEADER.size : end])
            unread = unread[end:]


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True


@contextlib.contextmanager
def tunnel(client: DockerClient, gateway: Container, broker_host: str, port: int) -> Iterator[int]:
    """Yields the port on 127.0.0.1. With 0, any free one is taken."""
    relay = ["python", "-m", "pdtn_agent.emulated.relay", broker_host, str(BROKER_PORT)]

    class Handler(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            # Whatever goes wrong, the MQTT client sees a closed connection and tries again.
            with contextlib.suppress(OSError, DockerException):
                self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                process = client.api.exec_create(gateway.id, relay, stdin=True)["Id"]
                with hijacked(client.api.exec_start(process, socket=True)) as far:
                    carry(self.request, far)

    try:
        server = _Server(("127.0.0.1", port), Handler)
    except OSError as error:
        raise InputError(f"cannot publish the broker on 127.0.0.1:{port}: {error.strerror}") from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
