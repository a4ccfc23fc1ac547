"""Listening and calling, as every convergence layer does it."""

import asyncio
import ipaddress
import os
import socket

from pdtn_agent.device.clock import Clock
from pdtn_agent.device.config import Address, Config
from pdtn_core.errors import RunError


def problem_of(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error) or "no answer in time"


def raise_pending_error(connection: socket.socket) -> None:
    """Raise what the kernel has learned since the last write, such as that nothing listens at the other end."""
    if code := connection.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
        raise OSError(code, os.strerror(code))


def listening(address: Address, kind: socket.SocketKind = socket.SOCK_STREAM) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        if kind == socket.SOCK_STREAM:
            listener = socket.create_server(address, family=family, dualstack_ipv6=address.host == "::")
        else:
            listener = _bound(socket.socket(family, kind), address)
    except OSError as error:
        raise RunError(f"cannot listen on {address}: {error.strerror}") from None
    listener.setblocking(False)
    return listener


def _bound(listener: socket.socket, address: Address) -> socket.socket:
    try:
        listener.bind(address)
    except OSError:
        listener.close()
        raise
    return listener


def plain_ip(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    """One spelling of a numeric address, whichever kind of socket has reported it."""
    ip = ipaddress.ip_address(host.partition("%")[0])
    return getattr(ip, "ipv4_mapped", None) or ip


async def called(
    address: Address,
    config: Config,
    clock: Clock,
    kind: socket.SocketKind = socket.SOCK_STREAM,
    needed_s: float = 0.0,
) -> socket.socket:
    """`needed_s` is how long, in real seconds, a slow or long link may need for the answer."""
    loop, failure = asyncio.get_running_loop(), OSError("the name has no address")
    for family, _, protocol, _, target in await loop.getaddrinfo(*address, type=kind):
        # TCP retries an unanswered connect ever more slowly. Calling anew finds a contact sooner.
        is_near = plain_ip(str(target[0])).is_loopback
        patience_s = max(clock.real_s(max(config.probe, config.keepalive / 2)), needed_s)
        connection = socket.socket(family, kind, protocol)
        try:
            connection.setblocking(False)
            await asyncio.wait_for(
                loop.sock_connect(connection, target), clock.real_s(config.probe) if is_near else patience_s
            )
        except (ConnectionResetError, BrokenPipeError):
            # The peer has answered, and hung up before we looked. It may have sent bundles, which can still be read.
            return connection
        except BaseException as error:
            connection.close()
            if not isinstance(error, OSError):
                raise
            failure = OSError(error.errno, os.strerror(error.errno)) if error.errno else error
        else:
            return connection
    raise failure
