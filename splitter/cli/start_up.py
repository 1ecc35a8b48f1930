"""A quicker start for the commands. A library's host must not be treated so."""

import gc
import os
from importlib import import_module
from types import ModuleType

_CA_FILE = "SSL_CERT_FILE"


def import_quickly(name: str) -> ModuleType:
    """Imports make no garbage worth finding, and looking for it slows both the start and the exit."""
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def import_web_client() -> None:
    """Call it before any thread starts, since it changes the environment for a moment.

    As it is imported, aiohttp loads the system's certificates twice, for defaults that our links never use.
    That is a fifth of the whole start.
    """
    named = os.environ.get(_CA_FILE)
    os.environ[_CA_FILE] = os.devnull
    try:
        import_quickly("splitter.web.link")
    finally:
        if named is None:
            del os.environ[_CA_FILE]
        else:
            os.environ[_CA_FILE] = named
