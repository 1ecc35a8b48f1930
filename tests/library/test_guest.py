"""What an agent leaves alone in the program that it lives in."""

import asyncio
import contextlib
import os
import subprocess
import sys
import threading

import anyio
import pytest
from prometheus_client import REGISTRY, CollectorRegistry

import splitter
from splitter import ConnectError, StreamBroken, UsageError
from tests.command import receiving
from tests.files.trees import contents
from tests.library.ends import TOKEN, chunks, leaving_nothing, target, udp_echo
from tests.programs import free_port
from tests.send.ends import until

pytestmark = pytest.mark.anyio


@pytest.fixture
def anyio_backend(either_loop):
    return either_loop


async def test_it_runs_on_the_callers_loop_and_reads_an_iterable_in_the_callers_task(url, inbox):
    async def where():
        yield str((threading.get_ident(), id(asyncio.current_task()))).encode()

    async with splitter.connect(url) as agent:
        assert "splitter" in [task.get_name() for task in asyncio.all_tasks()]
        await agent.send(where(), "where")
    assert [each async for each in where()] == [(inbox / "where").read_bytes()]


HOST = """
import asyncio, logging, os, resource, signal, sys, structlog, splitter
url, dead, into = sys.argv[1:]
resource.setrlimit(resource.RLIMIT_NOFILE, (256, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
os.umask = None

def settings():
    loggers = logging.root, logging.getLogger("splitter")
    return (
        [signal.getsignal(each) for each in signal.valid_signals()],
        [(each.level, list(each.handlers), each.propagate) for each in loggers],
        structlog.is_configured(),
        resource.getrlimit(resource.RLIMIT_NOFILE),
    )

async def work(count):
    before = settings()
    async with splitter.connect([url, dead]) as agent:
        await asyncio.gather(*(agent.send(b"x", f"{count}/{number}") for number in range(count)))
        await agent.get(f"{count}/0", into)
        while agent.links[1].state != "down":
            await anext(agent.rounds())
        assert settings() == before

asyncio.run(work(300))
print("so far, nothing", flush=True)
logging.basicConfig(stream=sys.stdout)
asyncio.run(work(1))
"""


def test_it_prints_nothing_and_changes_no_signal_logging_or_limit(url, tmp_path):
    dead = f"tcp://127.0.0.1:{free_port()}/{url.rpartition('/')[2]}"
    command = [sys.executable, "-Werror", "-c", HOST, url, dead, tmp_path / "got"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("so far, nothing\nWARNING:splitter:link is down link=")


async def test_metrics_go_only_to_the_registry_that_is_given(url):
    def delivered(registry):
        return registry.get_sample_value("splitter_link_delivered_bytes_total", {"link": "127.0.0.1"})

    registry = CollectorRegistry()
    async with splitter.connect(url, via="127.0.0.1", registry=registry) as agent:
        await agent.send(b"four", "file")
        await until(lambda: delivered(registry) == 4)
        assert not [each for each in REGISTRY.collect() if each.name.startswith("splitter")]
        with pytest.raises(UsageError, match="give each agent its own"):
            async with splitter.connect(url, registry=registry):
                pass
    assert not list(registry.collect())


async def test_two_agents_live_and_end_apart(url, inbox):
    with leaving_nothing():
        async with splitter.connect(f"{url}/one") as one:
            async with splitter.connect(f"{url}/other", via=["127.0.0.1", "127.0.0.2"]) as other:
                await asyncio.gather(one.send(b"1", "a"), other.send(b"2", "a"))
                assert (len(one.links), len(other.links)) == (1, 2)
            await one.send(b"1", "b")
    assert contents(inbox) == {"one/a": b"1", "other/a": b"2", "one/b": b"1"}


async def test_of_1000_sends_the_half_that_is_not_cancelled_is_stored(url, inbox):
    sent = {str(number): os.urandom(2000) for number in range(1000)}
    with leaving_nothing():
        async with splitter.connect([url, url]) as agent:
            tasks = [asyncio.create_task(agent.send(data, name)) for name, data in sent.items()]
            # By then some are under way, at every stage, and most wait for their turn.
            await tasks[0]
            cancelled = [task.cancel() for task in tasks[1::2]]
            results = await asyncio.gather(*tasks, return_exceptions=True)
    assert any(cancelled)
    assert [each.files for each in results[::2]] == [1] * 500
    assert [isinstance(each, asyncio.CancelledError) for each in results[1::2]] == cancelled
    await until(lambda: not any(name.startswith(".splitter-") for name in os.listdir(inbox)))
    stored = contents(inbox)
    assert set(list(sent)[::2]) <= set(stored)
    assert stored.items() <= sent.items()


async def test_a_cancelled_get_ends_alone(url, inbox, tmp_path):
    (inbox / "large").write_bytes(bytes(20 << 20))
    (inbox / "small").write_bytes(b"x")
    async with splitter.connect(url, rate="8Mbit") as agent:
        large = asyncio.create_task(agent.get("large", tmp_path))
        await until(lambda: agent.links[0].received_bytes)
        small = asyncio.create_task(agent.get("small", tmp_path))
        large.cancel()
        assert (await small).files == 1
        await asyncio.wait([large])
    assert large.cancelled()
    assert not (tmp_path / "large").exists()


@pytest.mark.parametrize("ending", ["return", "raise", "cancel"])
async def test_leaving_the_block_ends_all_that_is_under_way(url, inbox, ending):
    left = []

    async def use(tcp, udp):
        async with splitter.connect(url) as agent:
            stream, flow = await agent.open_stream(*tcp), await agent.open_datagrams(*udp)
            endless = agent.send(chunks(b"x", then=anyio.sleep_forever), "endless")
            left.extend(map(asyncio.create_task, (endless, stream.receive(), flow.receive())))
            await until(lambda: agent.links[0].sent_bytes)
            if ending == "raise":
                raise KeyError
            if ending == "cancel":
                asyncio.current_task().cancel()
                await anyio.sleep_forever()

    with contextlib.ExitStack() as checks:
        async with target(lambda _: anyio.sleep_forever()) as tcp, udp_echo() as udp:
            # Opening the targets starts threads of asyncio's own, and only closing them ends their sockets.
            checks.enter_context(leaving_nothing())
            (outcome,) = await asyncio.gather(use(tcp, udp), return_exceptions=True)
            errors = await asyncio.gather(*left, return_exceptions=True)
    assert (
        type(outcome) is {"return": type(None), "raise": KeyError, "cancel": asyncio.CancelledError}[ending]
    )
    assert list(map(type, errors)) == [UsageError, StreamBroken, StreamBroken]
    await until(lambda: not os.listdir(inbox))


async def test_a_closed_agent_says_so(url):
    async with splitter.connect(url) as agent:
        rounds = agent.rounds()
    with pytest.raises(UsageError, match="the agent is closed"):
        await agent.send(b"x", "late")
    assert all([each.idle async for each in rounds])


async def test_connecting_can_be_cancelled():
    with leaving_nothing(), anyio.move_on_after(0.2) as scope:
        async with splitter.connect(f"tcp://127.0.0.1:{free_port()}"):
            pass
    assert scope.cancelled_caught


async def test_with_wait_a_call_outlasts_a_far_end_that_is_not_there_yet(tmp_path):
    url = f"tcp://127.0.0.1:{free_port()}"
    async with splitter.connect(url, wait=True) as agent:
        sending = asyncio.create_task(agent.send(b"x", "early"))
        await until(lambda: "refused" in agent.links[0].reason)
        with receiving(tmp_path, listen=url, drain=True):
            assert (await sending).files == 1


async def test_links_that_fail_for_good_are_an_error_of_the_calls_and_cancel_nothing(url, tmp_path):
    (tmp_path / "config").write_text(f'[[link]]\nto = "{url}"\nmonthly_cap = "300kB"')
    with leaving_nothing():
        async with splitter.connect(config=tmp_path / "config", token=TOKEN) as agent:
            for _ in range(2):
                with pytest.raises(ConnectError, match="monthly cap is used up"):
                    await agent.send(bytes(1 << 20), "large")
            await anyio.sleep(0)
            with pytest.raises(ConnectError):
                await anext(agent.rounds())


def test_importing_the_package_loads_nothing_else():
    program = (
        "import sys, typing, importlib; old = {*sys.modules}; import splitter; print({*sys.modules} - old)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "{'splitter'}\n"
