"""A TCPCLv4 peer driven by hand, to say what no sound agent would."""

import asyncio
import socket
import ssl

from pdtn_agent.device.config import parse_address
from pdtn_agent.tcpcl import messages as tcpcl


class Peer:
    """With `certificates`, the folder that holds node.crt and node.key, it speaks TLS. With True, it shows none."""

    def __init__(self, device, certificates=None):
        self.socket = socket.create_connection(parse_address(device.settings["listen"]), timeout=60)
        self._certificates = certificates
        self._transfers = 0
        #: (whether the agent said it, bytes)
        self.transcript = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def begin(self, eid, keepalive_s=60, transfer_mru=10**7):
        """False if the agent will not have a session."""
        try:
            self._write(tcpcl.contact_header(can_tls=bool(self._certificates)))
            assert self._exactly(6).startswith(b"dtn!\x04")
            if self._certificates:
                context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
                context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
                if self._certificates is not True:
                    context.load_cert_chain(self._certificates / "node.crt", self._certificates / "node.key")
                self.socket = context.wrap_socket(self.socket)
            self.say(tcpcl.SessInit(keepalive_s, 10**6, transfer_mru, eid))
            self.heard_init = self.hear()
            return isinstance(self.heard_init, tcpcl.SessInit)
        except (ConnectionError, ssl.SSLError, EOFError):
            return False

    def _exactly(self, count):
        data = b""
        while len(data) < count:
            data += (more := self.socket.recv(count - len(data)))
            if not more:
                raise EOFError
        if self.transcript[-1][0]:
            self.transcript[-1] = True, self.transcript[-1][1] + data
        else:
            self.transcript.append((True, data))
        return data

    def _write(self, data):
        self.transcript.append((False, data))
        self.socket.sendall(data)

    def say(self, message):
        self._write(tcpcl.encode(message))

    def hear(self):
        async def read(count):
            return self._exactly(count)

        return asyncio.run(tcpcl.read_message(read))

    def expect(self, *kinds):
        while not isinstance(message := self.hear(), kinds):
            pass
        return message

    def transfer(self, raw):
        """None if the bundle is acknowledged, or else the reason of its refusal."""
        self._transfers += 1
        self.say(tcpcl.XferSegment(tcpcl.START | tcpcl.END, self._transfers, raw))
        answer = self.expect(tcpcl.XferAck, tcpcl.XferRefuse)
        return answer.reason if isinstance(answer, tcpcl.XferRefuse) else None

    def take(self, refusal=None):
        data = b""
        while True:
            segment = self.expect(tcpcl.XferSegment)
            data += segment.data
            is_last, ack = segment.flags & tcpcl.END, tcpcl.XferAck(segment.flags, segment.transfer, len(data))
            self.say(tcpcl.XferRefuse(refusal, segment.transfer) if is_last and refusal else ack)
            if is_last:
                return data

    def wait_for_hang_up(self):
        try:
            while self.socket.recv(65536):
                pass
        except (ConnectionError, ssl.SSLError):
            pass
