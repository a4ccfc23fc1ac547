"""From a TCP connection to a TCPCLv4 session with a node whose identity is known."""

import asyncio
import contextlib
import math
import socket
import ssl
from collections.abc import Callable, Container
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pdtn_agent.bpv7 import eids
from pdtn_agent.bpv7.cbor import MalformedError
from pdtn_agent.certificate_dates import fitted_to_clock
from pdtn_agent.speed import Timers
from pdtn_agent.tcpcl import messages as tcpcl
from pdtn_agent.tcpcl.messages import SessInit, SessTerm, TermReason
from pdtn_agent.tcpcl.metered import MeteredSocket
from pdtn_agent.tcpcl.session import TcpclSession

#: id-on-bundleEID, the kind of subject name in which a certificate holds a node ID.
NODE_ID_OID = "1.3.6.1.5.5.7.8.11"
_MIN_SEGMENT_BYTES = 64


class RefusedError(ConnectionError):
    """The other side is not let in."""


def tls_context(ca: Path, cert: Path, key: Path, is_server: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if is_server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    # A node is known by its ID, which is checked once it has said it. Its address may be any.
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    # These would only take a slow link's time. No session is ever resumed, and each ticket holds a certificate.
    context.options &= ~ssl.OP_ENABLE_MIDDLEBOX_COMPAT
    if is_server:
        context.num_tickets = 0
    context.load_verify_locations(ca)
    context.load_cert_chain(cert, key, password="")
    return context


def _is_certified(node_id: str, tls: ssl.SSLObject) -> bool:
    """Our own certificates repeat the ID as a URI, which spares a device the memory of a second TLS library."""
    names: Any = (tls.getpeercert() or {}).get("subjectAltName", ())
    if any(kind == "URI" and eids.canonical(name) == node_id for kind, name in names):
        return True
    from cryptography import x509

    try:
        certificate = x509.load_der_x509_certificate(tls.getpeercert(binary_form=True) or b"")
        alternatives = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (x509.ExtensionNotFound, ValueError):
        return False
    others = alternatives.get_values_for_type(x509.OtherName)
    values = [each.value for each in others if each.type_id.dotted_string == NODE_ID_OID]
    # Each is a DER string: a tag, a length of one byte or more, and the text.
    texts = [value[2 + (value[1] & 0x7F if value[1] & 0x80 else 0) :] for value in values]
    return node_id in [eids.canonical(text.decode(errors="replace")) for text in texts]


@dataclass(frozen=True)
class Handshake:
    """Only the node IDs in `known` are let in, and only those in `plain` without a certificate. All are canonical.

    Those in `foreign` are sent no `introduction`, because dtn7-rs refuses a session that has any extension item.
    `timers_for` takes a known ID. The keepalive in `own` is replaced by the one that suits the link.
    """

    own: SessInit
    client: ssl.SSLContext
    server: ssl.SSLContext
    known: Container[str]
    plain: frozenset[str]
    foreign: frozenset[str]
    introduction: Callable[[], bytes]
    timers_for: Callable[[str], Timers]

    async def make(self, connection: MeteredSocket, expected: str | None = None) -> TcpclSession:
        """`expected` is the ID of the node that we have called, or None if we are being called.

        Raises OSError, EOFError or MalformedError. The caller sets the time limit.
        """
        is_active = expected is not None
        try:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            uses_tls = await self._exchange_headers(connection, is_active, offers_tls=expected not in self.plain)
            # Hardy and HDTN show no certificate when they call. Such a caller counts as one without TLS.
            self.server.verify_mode = ssl.CERT_OPTIONAL if self.plain else ssl.CERT_REQUIRED
            context = fitted_to_clock(self.client if is_active else self.server) if uses_tls else None
            reader, writer = await _streams(connection, context, is_active)
        except BaseException:
            connection.close()
            raise
        try:
            own = self._send_init(writer, connection, expected) if expected else None
            peer = await self._read_init(reader, writer)
            if expected not in (None, peer.node_id):
                raise RefusedError(f"{peer.node_id} answers at that address")
            own = own or self._send_init(writer, connection, peer.node_id)
            return TcpclSession(reader, writer, connection, own, peer, self.timers_for(peer.node_id), is_active)
        except BaseException as error:
            if isinstance(error, RefusedError):
                writer.write(tcpcl.encode(SessTerm(0, TermReason.CONTACT_FAILURE)))
            writer.transport.abort()
            raise

    async def _exchange_headers(self, connection: socket.socket, is_active: bool, offers_tls: bool) -> bool:
        """On the bare socket, so that nothing sent before TLS began can be read as if it came after."""
        loop, own, header = asyncio.get_running_loop(), tcpcl.contact_header(offers_tls), b""
        if is_active:
            await loop.sock_sendall(connection, own)
        while len(header) < len(own):
            header += (more := await loop.sock_recv(connection, len(own) - len(header)))
            if not more:
                raise EOFError("it hung up")
        if header[:4] != tcpcl.MAGIC:
            raise MalformedError("it does not speak TCPCL")
        if not is_active:
            await loop.sock_sendall(connection, own)
        uses_tls = offers_tls and bool(header[5] & tcpcl.CAN_TLS)
        if header[4] != tcpcl.VERSION:
            ending, problem = TermReason.VERSION_MISMATCH, f"it speaks version {header[4]} of TCPCL, not 4"
        elif not uses_tls and not self.plain:
            ending, problem = TermReason.CONTACT_FAILURE, "it offers no TLS"
        else:
            return uses_tls
        with contextlib.suppress(OSError):
            await loop.sock_sendall(connection, tcpcl.encode(SessTerm(0, ending)))
        raise RefusedError(problem)

    async def _read_init(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> SessInit:
        peer = await tcpcl.read_message(reader.readexactly)
        if not isinstance(peer, SessInit):
            raise RefusedError("it would not begin a session; its own log may say why")
        peer = peer._replace(node_id=eids.canonical(peer.node_id))
        tls, claimed = writer.get_extra_info("ssl_object"), repr(peer.node_id[:100])
        has_certificate = bool(tls and tls.getpeercert(binary_form=True))
        if has_certificate and not _is_certified(peer.node_id, tls):
            raise RefusedError(f"its certificate is not for {claimed}")
        if peer.node_id not in self.known or peer.node_id == eids.canonical(self.own.node_id):
            raise RefusedError(f"the settings name no peer {claimed}")
        if not has_certificate and peer.node_id not in self.plain:
            raise RefusedError(f"{claimed} shows no certificate" if tls else f"{claimed} offers no TLS")
        if not peer.is_understood or peer.segment_mru < _MIN_SEGMENT_BYTES:
            raise RefusedError(f"{claimed} needs an unknown extension, or takes only tiny segments")
        return peer

    def _send_init(self, writer: asyncio.StreamWriter, connection: MeteredSocket, node_id: str) -> SessInit:
        own = self.own._replace(
            keepalive_s=self.timers_for(node_id).announced_s(connection.speed()),
            introduction=b"" if node_id in self.foreign else self.introduction(),
        )
        writer.write(tcpcl.encode(own))
        return own


async def _streams(
    connection: socket.socket, context: ssl.SSLContext | None, is_active: bool
) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    # By itself, asyncio gives up on TLS after a minute, even while bytes are coming.
    limit_s = math.inf if context else None
    if is_active:
        return await asyncio.open_connection(
            sock=connection, ssl=context, server_hostname="" if context else None, ssl_handshake_timeout=limit_s
        )
    loop, reader = asyncio.get_running_loop(), asyncio.StreamReader()
    transport, protocol = await loop.connect_accepted_socket(
        lambda: asyncio.StreamReaderProtocol(reader), connection, ssl=context, ssl_handshake_timeout=limit_s
    )
    return reader, asyncio.StreamWriter(transport, protocol, reader, loop)
