import os

import pytest

from tests.command import receiving
from tests.library.ends import TOKEN


@pytest.fixture(params=[True, False], ids=["uvloop", "asyncio"])
def either_loop(request):
    return "asyncio", {"use_uvloop": request.param}


@pytest.fixture(scope="module")
def _receiver(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inbox")
    grants = "--allow-read", "--allow-replace", "--exit-allow", "127.0.0.1"
    with receiving(folder, *grants, env=os.environ | {"SPLITTER_TOKEN": TOKEN}, drain=True) as process:
        yield process.url, folder


@pytest.fixture
def url(_receiver, inbox, monkeypatch):
    """Leads to `inbox`, at a real receiver that the tests of a module share."""
    monkeypatch.setenv("SPLITTER_TOKEN", TOKEN)
    return f"{_receiver[0]}/{inbox.name}"


@pytest.fixture
def inbox(_receiver, tmp_path):
    (folder := _receiver[1] / tmp_path.name).mkdir()
    return folder
