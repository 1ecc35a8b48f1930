"""`--quick`, for `make quick`: only the tests that start no process and are not marked `slow`.

No list has to be kept: a test is skipped at the moment when it asks for a program or starts a process.
"""

import gc
import sys

import pytest

from tests.programs import PROGRAM_NEEDED

LEFT_OUT = ("lab", "alone", "slow")


def pytest_addoption(parser):
    parser.addoption(
        "--quick", action="store_true", help="leave out slow tests, and any that starts a process"
    )


@pytest.hookimpl(wrapper=True)
def pytest_collection(session):
    if not session.config.getoption("--quick"):
        return (yield)
    # Collection imports every library, and the garbage collector would search them again and again.
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        left_out = {item for item in items if any(map(item.get_closest_marker, LEFT_OUT))}
        config.hook.pytest_deselected(items=list(left_out))
        items[:] = [item for item in items if item not in left_out]
        sys.addaudithook(_skip_at_a_process)


def _skip_at_a_process(event, _arguments):
    if event in ("subprocess.Popen", PROGRAM_NEEDED):
        pytest.skip("it starts a process")
