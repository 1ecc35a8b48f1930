"""Secrets come from files and the environment, never from arguments, which every local user can read."""

import os
from pathlib import Path

from splitter.common.errors import UsageError
from splitter.common.text import printable, read_text

MAX_SECRET_BYTES = 64 * 1024


def load_token(token_file: Path | None) -> str | None:
    """From the file if one is named, else `SPLITTER_TOKEN`, else the systemd credential `token`."""
    return load_secret(token_file, "SPLITTER_TOKEN", "token")


def load_basic_auth(path: Path | None) -> tuple[str, str] | None:
    """`user:password` from the file, else `SPLITTER_BASIC_AUTH`, else the credential `basic-auth`."""
    return _load_login(path, "SPLITTER_BASIC_AUTH", "basic-auth")


def load_proxy_auth(path: Path | None) -> tuple[str, str] | None:
    """`user:password` from the file, else `SPLITTER_PROXY_AUTH`, else the credential `proxy-auth`."""
    return _load_login(path, "SPLITTER_PROXY_AUTH", "proxy-auth")


def _load_login(path: Path | None, variable: str, credential: str) -> tuple[str, str] | None:
    secret = load_secret(path, variable, credential)
    if secret is None:
        return None
    user, colon, password = secret.partition(":")
    if not colon:
        source = printable(str(path)) if path else f"{variable} or the credential {credential}"
        raise UsageError(f"{source} must hold user:password")
    return user, password


def load_secret(path: Path | None, variable: str, credential: str) -> str | None:
    """One line, without the white space around it."""
    if path is not None:
        return _read(path)
    if os.environ.get(variable):
        return _one_line(os.environ[variable], variable)
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    if folder and os.path.exists(Path(folder, credential)):
        return _read(Path(folder, credential))
    return None


def _read(path: Path) -> str:
    return _one_line(read_text(path, MAX_SECRET_BYTES), printable(str(path)))


def _one_line(text: str, source: str) -> str:
    secret = text.strip()
    if not secret:
        raise UsageError(f"{source} is empty: it must hold the secret")
    if not secret.isprintable():
        raise UsageError(f"{source} must hold the secret alone, on one line, with no control characters")
    return secret
