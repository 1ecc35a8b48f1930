"""What passes between the link options and the reader of configs, which is slow to import."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from splitter.engine.policy import Policy
from splitter.links.parse import SOCKET_SCHEMES, LinkWords
from splitter.links.spec import LinkSpec

SECRET_FIELDS = {"token_file": "token", "basic_auth_file": "basic_auth"}


class Flags(NamedTuple):
    to: Sequence[str]
    via: Sequence[str]
    shared: LinkWords
    """What the flags and the environment say of all links."""
    files: Collection[str]
    """The config keys whose files a flag replaces."""
    over_ssh: bool = False
    """Then `to` only stands in for the receiver that ssh will start."""
    only_from_files: Collection[str] = ()
    """The secrets that no web server gets from the environment, which does not say whose they are."""

    def withheld_from(self, to: str) -> list[str]:
        receiver = to.strip().lower().partition("://")[0] in SOCKET_SCHEMES
        return [] if receiver else [key for key in self.only_from_files if key not in self.files]

    def towards(self, to: str) -> "Flags":
        """The flags as they apply to this destination."""
        return self._replace(shared=without_secrets(self.shared, self.withheld_from(to)))

    @property
    def own_files(self) -> set[str]:
        """The config keys whose files are not to be opened. With `--to`, the environment comes first too."""
        secrets = {"token_file": self.shared.token, "basic_auth_file": self.shared.basic_auth}
        return {*self.files, *(key for key, secret in secrets.items() if secret and self.to)}

    @property
    def suffice(self) -> bool:
        """Whether `--to` comes with all that pairing could supply."""
        schemes = {each.strip().lower().partition("://")[0] for each in self.to}
        needs = {"tcp": {"token_file"}, "tls": {"token_file", "ca_file"}}
        return bool(schemes) and (
            self.over_ssh or all(needs.get(each, set()) <= self.own_files for each in schemes)
        )


def without_secrets(words: LinkWords, keys: Collection[str]) -> LinkWords:
    cleared: dict[str, Any] = {SECRET_FIELDS[key]: None for key in keys}
    return replace(words, **cleared)


class Configured(NamedTuple):
    path: Path
    words: list[LinkWords]
    policy: Policy
    unused: list[LinkSpec]
