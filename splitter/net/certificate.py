"""A receiver's own certificate, which its senders trust directly and no authority signs."""

import ipaddress
import os
from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from splitter.common.address import is_address

# Dates protect nothing here, and would stop a sender whose clock is unset, or an unattended one years later.
# The second is RFC 5280's way to say "never".
VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)
VALID_UNTIL = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)


def make_certificate(host: str) -> tuple[bytes, bytes]:
    """A certificate for `host` and its key, in PEM. It cannot vouch for any other certificate."""
    key = ec.generate_private_key(ec.SECP256R1())
    # OpenSSL finds a trusted certificate by its subject, so two in one CA file need different ones.
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, f"splitter {os.urandom(4).hex()}")])
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(VALID_FROM)
        .not_valid_after(VALID_UNTIL)
        .add_extension(x509.SubjectAlternativeName([_name(host)]), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    return certificate.public_bytes(pem), key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def to_der(pem: bytes) -> bytes:
    """The first certificate in `pem`, as DER. Raises ValueError."""
    return x509.load_pem_x509_certificate(pem).public_bytes(serialization.Encoding.DER)


def certified_hosts(der: bytes) -> list[str]:
    """The names and addresses that the certificate is valid for. Raises ValueError."""
    try:
        names = x509.load_der_x509_certificate(der).extensions.get_extension_for_class(
            x509.SubjectAlternativeName
        )
    except x509.ExtensionNotFound:
        return []
    return [
        str(each.value).lower() for each in names.value if isinstance(each, x509.DNSName | x509.IPAddress)
    ]


def _name(host: str) -> x509.GeneralName:
    return x509.IPAddress(ipaddress.ip_address(host)) if is_address(host) else x509.DNSName(host)
