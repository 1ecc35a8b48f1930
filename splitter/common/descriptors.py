"""The limit on open files."""

import contextlib
import resource

WANTED_DESCRIPTORS = 16_384


def descriptor_limit(useful: int = WANTED_DESCRIPTORS) -> int:
    """How many files may be open, up to `useful`."""
    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return soft if 0 <= soft < useful else useful


def raise_descriptor_limit(useful: int = WANTED_DESCRIPTORS) -> int:
    """Raise the limit towards `useful`, and return it as `descriptor_limit` does. The library never does."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = useful if hard == resource.RLIM_INFINITY else min(useful, hard)
    if descriptor_limit(wanted) < wanted:
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    return descriptor_limit(wanted)
