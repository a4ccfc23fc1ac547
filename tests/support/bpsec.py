"""Bundles that are secured with the default contexts of RFC 9173, made and checked without any of pdtn's code."""

import hmac
import io

import cbor2
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

KEY = bytes(range(32))
PAYLOAD, PREVIOUS_NODE, AGE, HOP_COUNT, BIB, BCB = 1, 6, 7, 10, 11, 12
_SOURCE = [2, [2, 1]]
# A signature or a tag then also covers the primary block, and the headers of the target and the security block.
_FULL_SCOPE = 7
_HMAC_256, _AES_256, _TAG_BYTES = 5, 3, 16


def _items(data):
    """Each item of a CBOR sequence, with its own bytes."""
    stream = io.BytesIO(data)
    while (start := stream.tell()) < len(data):
        item = cbor2.load(stream)
        yield item, data[start : stream.tell()]


def _sequence(*items):
    return b"".join(map(cbor2.dumps, items))


class SecuredBundle:
    """`blocks` maps each number to [type, number, flags, CRC type, data], and the CRC if there is one."""

    def __init__(self, primary, blocks):
        self.primary, self.blocks = primary, {block[1]: list(block) for block in blocks}

    @staticmethod
    def new(sequence, payload, *extensions, created_ms=0, flags=0):
        """From ipn:2.1 to ipn:1.2. Each extension is (type, number, flags, value)."""
        primary = cbor2.dumps([7, flags, 0, [2, [1, 2]], _SOURCE, _SOURCE, [created_ms, sequence], 3_600_000])
        blocks = [[*head, 0, cbor2.dumps(value)] for *head, value in extensions]
        return SecuredBundle(primary, [*blocks, [PAYLOAD, 1, 0, 0, payload]])

    @staticmethod
    def parsed(data):
        (_, primary), *blocks = _items(data[1:-1])
        return SecuredBundle(primary, [block for block, _ in blocks])

    def __bytes__(self):
        payload_last = sorted(self.blocks.values(), key=lambda block: block[0] == PAYLOAD)
        return b"\x9f" + self.primary + _sequence(*payload_last) + b"\xff"

    @property
    def sequence(self):
        return cbor2.loads(self.primary)[6][1]

    def _scope(self, target, header):
        covered = self.primary + _sequence(*self.blocks[target][:3]) if target else b""
        return cbor2.dumps(_FULL_SCOPE) + covered + _sequence(*header)

    def _signature(self, target, header):
        content = cbor2.dumps(self.blocks[target][4] if target else self.primary)
        return hmac.digest(KEY, self._scope(target, header) + content, "sha256")

    def signed(self, number, targets, flags=0):
        header = [BIB, number, flags]
        results = [[[1, self._signature(target, header)]] for target in targets]
        self.blocks[number] = [
            *header,
            0,
            _sequence(targets, 1, 1, _SOURCE, [[1, _HMAC_256], [3, _FULL_SCOPE]], results),
        ]
        return self

    def encrypted(self, number, targets, flags=1):
        header, nonce, results = [BCB, number, flags], number.to_bytes(12), []
        for target in targets:
            sealed = AESGCM(KEY).encrypt(nonce, self.blocks[target][4], self._scope(target, header))
            self.blocks[target][4] = sealed[:-_TAG_BYTES]
            results.append([[1, sealed[-_TAG_BYTES:]]])
        parameters = [[1, nonce], [2, _AES_256], [4, _FULL_SCOPE]]
        self.blocks[number] = [*header, 0, _sequence(targets, 2, 1, _SOURCE, parameters, results)]
        return self

    def _operations(self, kind):
        for block in [block for block in self.blocks.values() if block[0] == kind]:
            targets, _, _, _, parameters, results = (item for item, _ in _items(block[4]))
            for target, result in zip(targets, results, strict=True):
                assert not target or self.blocks[target][3] == 0, f"the secured block {target} has a CRC"
                yield target, block[:3], dict(parameters), dict(result)[1]

    def accept(self):
        """Decrypt and verify as the destination would. Returns the payload and the number of checks that held."""
        checks = 0
        for target, header, parameters, tag in self._operations(BCB):
            block, checks = self.blocks[target], checks + 1
            block[4] = AESGCM(KEY).decrypt(parameters[1], block[4] + tag, self._scope(target, header))
        for target, header, _, signature in self._operations(BIB):
            assert signature == self._signature(target, header), f"the signature of block {target} is wrong"
            checks += 1
        return self.blocks[1][4], checks
