"""The limit on open files."""

import contextlib
import resource

WANTED_DESCRIPTORS = 16_384


def raise_descriptor_limit(useful: int = WANTED_DESCRIPTORS) -> int:
    """Raise the limit on open files towards `useful`. Returns how many may be open, up to `useful`."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = useful if hard == resource.RLIM_INFINITY else min(useful, hard)
    if 0 <= soft < wanted:
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return wanted
        return soft
    return wanted
