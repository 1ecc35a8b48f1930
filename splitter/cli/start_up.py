"""A quicker start for a command that talks to a web server. A library's host must not be treated so."""

import gc
import os
from importlib import import_module

_CA_FILE = "SSL_CERT_FILE"


def import_web_client() -> None:
    """Call it before any thread starts, since it changes the environment for a moment.

    As it is imported, aiohttp loads the system's certificates twice, for defaults that our links never use.
    That is a fifth of the whole start.
    """
    named = os.environ.get(_CA_FILE)
    os.environ[_CA_FILE] = os.devnull
    gc.disable()
    try:
        import_module("splitter.web.link")
    finally:
        gc.freeze()
        gc.enable()
        if named is None:
            del os.environ[_CA_FILE]
        else:
            os.environ[_CA_FILE] = named
