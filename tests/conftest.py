import os

import pytest
from hypothesis import HealthCheck, settings

from splitter.common.descriptors import raise_descriptor_limit
from splitter.common.log import log

pytest_plugins = ["tests.lab.fixtures", "tests.released", "tests.disturbance", "tests.quick"]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")
# For fixtures of a wider scope, which start before `private_environment`.
os.environ["SPLITTER_CONFIG"] = "none"
# As the command does, for the tests that run its parts in their own process.
log.configure(lambda: None, verbose=True)
raise_descriptor_limit()


@pytest.fixture
def anyio_backend():
    return "asyncio", {"use_uvloop": True}


@pytest.fixture(autouse=True)
def private_environment(monkeypatch, tmp_path_factory):
    """Keep the developer's secrets, proxies, config and state away from every test."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "SPLITTER_")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    for name in ("STATE_DIRECTORY", "CREDENTIALS_DIRECTORY", "NOTIFY_SOCKET"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("SPLITTER_CONFIG", "none")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail a test that would be skipped")
    parser.addoption("--histories", type=int, default=180, help="how many histories the contract plays")
    parser.addoption("--release", metavar="COMMIT", help="hold an earlier release to the contract")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome = "failed"
        report.longrepr = f"skips are not allowed here: {report.longrepr[-1]}"
    return report
