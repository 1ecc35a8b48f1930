"""What the doctor examines, read from a config file that may hold nothing but links."""

from dataclasses import dataclass, field
from pathlib import Path

from splitter.config.document import reading
from splitter.daemon.config import load_config, read_links
from splitter.daemon.folders import configured_folders
from splitter.links.spec import LinkSpec


@dataclass(frozen=True)
class Subject:
    links: list[LinkSpec]
    folders: dict[str, Path] = field(default_factory=dict)
    """The daemon's folders, each under its config key."""


def read_subject(path: Path) -> Subject:
    with reading(path) as document:
        if document.source is None:
            return Subject(read_links(document.link, path.absolute().parent))
    config = load_config(path)
    return Subject(config.links, configured_folders(config))
