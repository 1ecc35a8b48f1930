import contextlib

import pytest

from tests.daemon.site import Site
from tests.lab import Lab, LabUnavailable


@pytest.fixture
def make_lab():
    """Takes `Lab`'s arguments and returns an open lab, or skips the test with the reason."""
    with contextlib.ExitStack() as stack:

        def make(paths, **options):
            try:
                return stack.enter_context(Lab(paths, **options))
            except LabUnavailable as reason:
                pytest.skip(str(reason))

        yield make


@pytest.fixture
def make_site(tmp_path, make_lab):
    def make(paths=(), **options):
        return Site(tmp_path, make_lab(list(paths), **options))

    yield make
    for log in tmp_path.glob("*.log"):
        print(f"--- {log.name}\n{log.read_text()[-5000:]}")
