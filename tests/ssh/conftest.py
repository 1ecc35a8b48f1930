import pytest

from tests.lab import Path
from tests.ssh.hosts import Hosts


@pytest.fixture
def hosts(make_lab, tmp_path):
    return Hosts(make_lab([Path(40), Path(20)]), tmp_path)
