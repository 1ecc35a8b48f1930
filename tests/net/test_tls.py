import ssl
from contextlib import suppress

import pytest
import trustme
from cryptography.hazmat.primitives import serialization

from splitter.common.errors import UsageError
from splitter.net.tls import client_context, server_context
from tests.net.authority import issue_with_openssl


@pytest.fixture
def folder(tmp_path):
    authority = trustme.CA()
    issued = authority.issue_cert("localhost")
    authority.cert_pem.write_to_path(tmp_path / "ca")
    issued.cert_chain_pems[0].write_to_path(tmp_path / "cert")
    issued.private_key_pem.write_to_path(tmp_path / "key")
    authority.private_key_pem.write_to_path(tmp_path / "other")
    locked = serialization.load_pem_private_key(issued.private_key_pem.bytes(), None).private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        serialization.BestAvailableEncryption(b"secret"),
    )
    (tmp_path / "locked").write_bytes(locked)
    return tmp_path


def test_good_files_give_verifying_contexts(folder):
    client = client_context(folder / "ca")
    assert (client.verify_mode, client.check_hostname) == (ssl.CERT_REQUIRED, True)
    assert server_context(folder / "cert", folder / "key").minimum_version == ssl.TLSVersion.TLSv1_2


@pytest.mark.parametrize(
    ("key", "reason"),
    [("absent", "cannot read the key"), ("other", "does not match"), ("locked", "passphrase"), ("ca", "PEM")],
)
def test_a_bad_key_is_named(folder, key, reason):
    with pytest.raises(UsageError, match=reason):
        server_context(folder / "cert", folder / key)


@pytest.mark.parametrize(("name", "reason"), [("absent", "No such file"), ("key", "no PEM certificate")])
def test_a_bad_ca_file_is_named(folder, name, reason):
    with pytest.raises(UsageError, match=reason):
        client_context(folder / name)


def shake_hands(client, server, name):
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    near, far = client.wrap_bio(down, up, server_hostname=name), server.wrap_bio(up, down, server_side=True)
    for end in (near, far, near, far):
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    return near.getpeercert()


@pytest.mark.parametrize("trusted", ["ca.pem", "cert.pem"])
def test_an_ordinary_private_ca_is_trusted_under_the_defaults_of_python_3_13(tmp_path, monkeypatch, trusted):
    issue_with_openssl(tmp_path, "127.0.0.1")
    server = server_context(tmp_path / "cert.pem", tmp_path / "key.pem")
    ordinary = ssl.create_default_context

    def strict(**options):
        context = ordinary(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    with pytest.raises(ssl.SSLCertVerificationError):
        shake_hands(strict(cafile=tmp_path / "ca.pem"), server, "127.0.0.1")
    monkeypatch.setattr(ssl, "create_default_context", strict)
    assert shake_hands(client_context(tmp_path / trusted), server, "127.0.0.1")
    with pytest.raises(ssl.SSLCertVerificationError, match="mismatch"):
        shake_hands(client_context(tmp_path / trusted), server, "127.0.0.2")
