"""A private CA as most guides make it, without the extensions that RFC 5280 asks for."""

import subprocess

from tests.programs import need


def issue_with_openssl(folder, address):
    """Writes ca.pem, and cert.pem and key.pem for the address."""
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    (folder / "names").write_text(f"subjectAltName=IP:{address}\n")
    for line in (
        f"req -x509 {key} -subj /CN=home -keyout ca.key -out ca.pem",
        f"req {key} -subj /CN=server -keyout key.pem -out request",
        "x509 -req -in request -CA ca.pem -CAkey ca.key -set_serial 1 -extfile names -out cert.pem",
    ):
        subprocess.run([need("openssl"), *line.split()], cwd=folder, check=True, capture_output=True)
