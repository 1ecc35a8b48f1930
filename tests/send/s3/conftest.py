import pytest

from splitter.web import retries
from tests.servers import aws_env, rclone_s3


@pytest.fixture
def point_at(monkeypatch):
    monkeypatch.setattr(retries, "FIRST_BACKOFF", 0.01)

    def point(endpoint):
        for name, value in aws_env(endpoint).items():
            monkeypatch.setenv(name, value)

    return point


@pytest.fixture
def s3(tmp_path, point_at):
    with rclone_s3(tmp_path / "s3") as server:
        point_at(server.url)
        yield server
