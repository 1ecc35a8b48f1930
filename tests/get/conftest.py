import pytest

from tests.command import receiving
from tests.ssh.conftest import hosts  # noqa: F401


@pytest.fixture
def shelf(tmp_path):
    (tmp_path / "shelf").mkdir()
    return tmp_path / "shelf"


@pytest.fixture
def into(tmp_path):
    return tmp_path / "into"


@pytest.fixture
def url(shelf):
    with receiving(shelf, "--allow-read", drain=True) as receiver:
        yield receiver.url
