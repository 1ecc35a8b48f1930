import subprocess
import sys

import pytest

from splitter.cli import start_up

PROGRAM = f"""
import os, sys
from {start_up.__name__} import import_web_client
import_web_client()
print("aiohttp" in sys.modules, os.environ.get("SSL_CERT_FILE"))
"""


@pytest.mark.parametrize("named", [None, "/etc/own.pem"])
def test_the_quick_import_leaves_the_trusted_certificates_as_they_were(named):
    env = {"SSL_CERT_FILE": named} if named else {}
    assert subprocess.check_output([sys.executable, "-c", PROGRAM], env=env, text=True) == f"True {named}\n"
