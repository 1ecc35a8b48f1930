"""Where `init` puts a config, and so where the other commands look for one."""

import os
from pathlib import Path

ETC = Path("/etc/splitter")
CONFIG = "splitter.toml"
NO_CONFIG = "none"


def own_folder() -> Path:
    base = os.environ.get("XDG_CONFIG_HOME", "")
    return Path(base if os.path.isabs(base) else os.path.expanduser("~/.config"), "splitter")


def find_config(named: str | None = None) -> Path | None:
    """The file that is named, else that of `SPLITTER_CONFIG`, else the user's own, else the machine's."""
    if chosen := named or os.environ.get("SPLITTER_CONFIG"):
        return None if chosen == NO_CONFIG else Path(chosen)
    # Without a home folder `~` stays as it is, and the working directory must not supply a destination.
    folders = [folder for folder in (own_folder(), ETC) if folder.is_absolute()]
    return next((folder / CONFIG for folder in folders if _may_hold_config(folder)), None)


def _may_hold_config(folder: Path) -> bool:
    """A folder that is closed to this user counts, so that reading it says so."""
    return os.path.lexists(folder / CONFIG) or (os.path.isdir(folder) and not os.access(folder, os.X_OK))
