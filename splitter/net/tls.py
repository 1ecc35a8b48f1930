"""TLS settings for both ends: certificates are always verified, and nothing older than TLS 1.2 is spoken."""

import ssl
from pathlib import Path
from typing import NoReturn

from splitter.common.errors import UsageError, describe

# OpenSSL's codes for a self-signed certificate or a chain that ends nowhere.
_UNKNOWN_ISSUER = (18, 19, 20, 21)


def client_context(ca_file: Path | None) -> ssl.SSLContext:
    """Trusts the certificates in `ca_file` alone, or the system's if there is none."""
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except ssl.SSLError:
        raise UsageError(f"the CA file {ca_file} holds no PEM certificate") from None
    except OSError as error:
        raise UsageError(f"cannot read the CA file {ca_file}: {describe(error)}") from None
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    # Python 3.13 changed both defaults, and a certificate must not stop working with an upgrade. The strict
    # rules reject a CA from a plain `openssl req -x509`, which curl accepts.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


def server_context(cert_file: Path, key_file: Path | None) -> ssl.SSLContext:
    """Without `key_file`, the key is looked for in `cert_file`."""
    key_file = key_file or cert_file
    # OpenSSL's own error does not say which of the two files it could not open.
    for role, path in (("certificate", cert_file), ("key", key_file)):
        try:
            path.open("rb").close()
        except OSError as error:
            raise UsageError(f"cannot read the {role} file {path}: {describe(error)}") from None

    def refuse_passphrase() -> NoReturn:
        raise UsageError(f"the key in {key_file} has a passphrase: remove it with `openssl pkey`")

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        context.load_cert_chain(cert_file, key_file, password=refuse_passphrase)
    except ssl.SSLError as error:
        if error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            raise UsageError(f"the key in {key_file} does not match the certificate {cert_file}") from None
        raise UsageError(
            f"expected a PEM certificate in {cert_file} and its private key in {key_file}"
        ) from None
    return context


def describe_tls(error: ssl.SSLError) -> str:
    """Why a handshake failed, without OpenSSL's codes and source lines."""
    if isinstance(error, ssl.SSLCertVerificationError):
        advice = "; name its issuer with --ca-file or ca_file" if error.verify_code in _UNKNOWN_ISSUER else ""
        return f"the certificate is not trusted: {error.verify_message.rstrip('.')}{advice}"
    if error.reason in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"):
        return "the far end does not speak TLS"
    return f"TLS failed: {(error.reason or 'connection closed').lower().replace('_', ' ')}"
