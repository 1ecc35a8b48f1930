"""What passes between the link options and the reader of configs, which is slow to import."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from splitter.engine.policy import Policy
from splitter.links.parse import LinkWords
from splitter.links.spec import LinkSpec


class Flags(NamedTuple):
    to: Sequence[str]
    via: Sequence[str]
    shared: LinkWords
    """What the flags and the environment say of all links."""
    files: Collection[str]
    """The config keys whose files a flag replaces."""
    over_ssh: bool = False
    """Then `to` only stands in for the receiver that ssh will start."""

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


class Configured(NamedTuple):
    path: Path
    words: list[LinkWords]
    policy: Policy
    unused: list[LinkSpec]
