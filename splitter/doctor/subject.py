"""What the doctor examines, read from a config file that may hold nothing but links."""

from dataclasses import dataclass, field
from pathlib import Path

from splitter.common.errors import UsageError
from splitter.common.text import read_text
from splitter.daemon.config import MAX_CONFIG_BYTES, load_config, parse_document, read_links
from splitter.daemon.folders import configured_folders
from splitter.links.spec import LinkSpec


@dataclass(frozen=True)
class Subject:
    links: list[LinkSpec]
    folders: dict[str, Path] = field(default_factory=dict)
    """The daemon's folders, each under its config key."""


def read_subject(path: Path) -> Subject:
    text = read_text(path, MAX_CONFIG_BYTES)
    try:
        document = parse_document(text)
        if document.source is None:
            return Subject(read_links(document.link, path.absolute().parent))
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
    config = load_config(path)
    return Subject(config.links, configured_folders(config))
