import ssl

import pytest
import trustme
from cryptography.hazmat.primitives import serialization

from splitter.common.errors import UsageError
from splitter.net.tls import client_context, server_context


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
