"""What a command's flags or `connect`'s arguments say of the links, and what a config adds to that."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from splitter.common.address import format_host_port
from splitter.common.errors import UsageError
from splitter.engine.policy import Policy
from splitter.links.parse import SOCKET_SCHEMES, LinkWords, check_url_end
from splitter.links.spec import LinkSpec
from splitter.ssh.target import SshTarget, is_ssh, parse_ssh_url
from splitter.wire.frames import DEFAULT_PORT

SECRET_FIELDS = {"token_file": "token", "basic_auth_file": "basic_auth"}


class Flags(NamedTuple):
    to: Sequence[str]
    via: Sequence[str]
    shared: LinkWords
    """What the flags and the environment say of all links."""
    files: Collection[str]
    """The config keys whose files a flag replaces."""
    ssh: SshTarget | None = None
    """With it, `to` only stands in for the receiver that ssh will start."""
    only_from_files: Collection[str] = ()
    """The secrets that no web server gets from the environment, which does not say whose they are."""

    def with_ssh(self, options: Mapping[str, Any]) -> "Flags":
        """Puts a receiver's URL in the place of an ssh:// one. `options` are fields of an SshTarget."""
        options = {key: value for key, value in options.items() if value is not None}
        if not any(map(is_ssh, self.to)):
            if options:
                raise UsageError(f"{flag_for(next(iter(options)))} is for ssh:// in --to")
            return self
        if len(set(self.to)) > 1:
            raise UsageError("--to: give only one ssh:// URL, and each link with --via")
        if {"ca_file", "token_file"} & set(self.files):
            raise UsageError(
                "ssh:// makes its own token and certificate: leave out --token-file and --ca-file"
            )
        try:
            check_url_end(self.to[0])
            target = replace(parse_ssh_url(self.to[0]), **options)
        except UsageError as error:
            raise UsageError(f"--to: {error}") from None
        return self._replace(
            to=[f"tls://{format_host_port(target.host, DEFAULT_PORT)}"] * len(self.to), ssh=target
        )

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
            self.ssh is not None or all(needs.get(each, set()) <= self.own_files for each in schemes)
        )


def flag_for(key: str) -> str:
    """A flag that repeats is the singular of its key."""
    return "--" + key.replace("_", "-").removesuffix("s")


def without_secrets(words: LinkWords, keys: Collection[str]) -> LinkWords:
    cleared: dict[str, Any] = {SECRET_FIELDS[key]: None for key in keys}
    return replace(words, **cleared)


class Configured(NamedTuple):
    path: Path
    words: list[LinkWords]
    policy: Policy
    unused: list[LinkSpec]
