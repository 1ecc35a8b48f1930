import pytest

from splitter.web import retries
from tests.servers import TUS_SERVERS, resumable_upload


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(retries, "FIRST_BACKOFF", 0.01)


@pytest.fixture(params=TUS_SERVERS)
def each_server(request, tmp_path):
    with TUS_SERVERS[request.param](tmp_path / "server") as server:
        yield server


@pytest.fixture
def tus(tmp_path):
    with resumable_upload(tmp_path / "server") as server:
        yield server
