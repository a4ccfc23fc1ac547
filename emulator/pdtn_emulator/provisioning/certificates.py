"""A network's own certificate authority, and the certificates that it signs."""

import ipaddress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from pdtn_agent.tcpcl.handshake import NODE_ID_OID
from pdtn_core.errors import InputError

# A device without a clock boots into 1970, and one in the field cannot be given a new certificate.
# rustls refuses any earlier year, so `certificate_dates` in the agent deals with a clock that is earlier still.
_FROM, _UNTIL = datetime(1970, 1, 1, tzinfo=UTC), datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)
_BUNDLE_SECURITY = x509.ObjectIdentifier("1.3.6.1.5.5.7.3.35")
_IA5_STRING = 0x16


class Credentials(NamedTuple):
    """Both in PEM."""

    certificate: bytes
    key: bytes


def _name(common: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common)])


def _usage(signs_certificates: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=True,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=signs_certificates,
        crl_sign=signs_certificates,
        encipher_only=False,
        decipher_only=False,
    )


def _der_string(text: str) -> bytes:
    size = len(text).to_bytes((len(text).bit_length() + 7) // 8)
    return bytes([_IA5_STRING]) + (size if len(text) < 0x80 else bytes([0x80 | len(size)]) + size) + text.encode()


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host.encode("idna").decode())


def _issue(
    subject: x509.Name, issuer: "Authority | None", critical: list[x509.ExtensionType], others: list[x509.ExtensionType]
) -> Credentials:
    key = ec.generate_private_key(ec.SECP256R1())
    signer = issuer.key if issuer else key
    builder = x509.CertificateBuilder(
        issuer.certificate.subject if issuer else subject,
        subject,
        key.public_key(),
        x509.random_serial_number(),
        _FROM,
        _UNTIL,
    )
    identifiers = (
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()),
    )
    for extension in (*critical, *others, *identifiers):
        builder = builder.add_extension(extension, critical=extension in critical)
    pem = serialization.Encoding.PEM
    return Credentials(
        builder.sign(signer, hashes.SHA256()).public_bytes(pem),
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()),
    )


class Authority:
    """Signs the certificates of one network's nodes and broker. Its fingerprint is the network's identity.

    So provisioning again must read the same authority back, or the new devices would be another network.
    That also serves for an authority that an earlier release dated 1969: rustls reads no dates in a trust anchor.
    """

    def __init__(self, credentials: Credentials) -> None:
        key = serialization.load_pem_private_key(credentials.key, None)
        if not isinstance(key, ec.EllipticCurvePrivateKey):
            raise ValueError("the key is of another kind")
        self.credentials = credentials
        self.certificate = x509.load_pem_x509_certificate(credentials.certificate)
        self.key = key

    @staticmethod
    def new() -> "Authority":
        return Authority(_issue(_name("pdtn authority"), None, [x509.BasicConstraints(True, 0), _usage(True)], []))

    @staticmethod
    def read(certificate: Path, key: Path) -> "Authority":
        try:
            return Authority(Credentials(certificate.read_bytes(), key.read_bytes()))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"cannot read the network's authority in {key.parent}: {error}") from None

    @property
    def network(self) -> str:
        """Sets this network's topics and adverts apart from any other's."""
        return self.certificate.fingerprint(hashes.SHA256()).hex()[:12]

    def for_node(self, user: str, eid: str, host: str | None = None) -> Credentials:
        """`user` is who the broker takes the node for. Some other implementations also check the `host`."""
        names = [
            x509.OtherName(x509.ObjectIdentifier(NODE_ID_OID), _der_string(eid)),
            x509.UniformResourceIdentifier(eid),
            *([_host_name(host)] if host else []),
        ]
        return self._leaf(user, names, [ExtendedKeyUsageOID.CLIENT_AUTH, _BUNDLE_SECURITY])

    def for_broker(self, host: str) -> Credentials:
        return self._leaf("pdtn broker", [_host_name(host)], [])

    def _leaf(self, common: str, names: list[x509.GeneralName], purposes: list[x509.ObjectIdentifier]) -> Credentials:
        others = [
            x509.SubjectAlternativeName(names),
            x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, *purposes]),
        ]
        return _issue(_name(common), self, [x509.BasicConstraints(False, None), _usage(False)], others)
