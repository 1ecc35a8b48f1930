"""Seeded histories of changing sources, sends, kills and a middlebox, checked after each send.

`--histories 10000` is the long form. A failure prints the history that led to it.
"""

import functools
import math
import os
import random
import shutil

import anyio
import pytest
from structlog.testing import capture_logs

from splitter.common.errors import SplitterError
from splitter.common.proof import Existing
from splitter.links import health
from splitter.send import mirror
from splitter.send.http.scheduling import scheduler
from splitter.send.removal import CLAIM_PREFIX
from splitter.send.s3 import carrier as s3_carrier
from splitter.send.transfer import Choices, Transfer
from splitter.send.walk import Walk, find_roots
from splitter.web import portal, retries
from splitter.web.s3 import bucket as s3_bucket
from tests.contract.far_ends import EVERY_FAR_END
from tests.contract.middlebox import LOSERS, TRICKS, Spell, bare_success, plain_text
from tests.files.trees import contents, rewrite_unseen
from tests.send.uploading import sending

pytestmark = [pytest.mark.anyio, pytest.mark.slow]

NAMES = ("a.txt", "b", "sub/c.html")
# Equal sizes leave only the content to tell two files apart. The largest goes in parts.
PART = 1500
SIZES = (0, 24, 24, 24, 2 * PART)
CLIENTS = ("127.0.0.11", "127.0.0.12")
HISTORIES_IN_A_TEST = 100
# A send that takes longer, as when it waits for its links, is killed, which is a history like any other.
PATIENCE_SECONDS = 1.5


def pytest_generate_tests(metafunc):
    each = -(-metafunc.config.getoption("--histories") // len(EVERY_FAR_END))
    seeds = [range(at, min(at + HISTORIES_IN_A_TEST, each)) for at in range(0, each, HISTORIES_IN_A_TEST)]
    metafunc.parametrize("seeds", seeds, ids=lambda seeds: f"from{seeds.start}")


@pytest.fixture(autouse=True)
def small_and_quick(monkeypatch):
    monkeypatch.setattr(retries, "FIRST_BACKOFF", 0.0005)
    monkeypatch.setattr(scheduler, "SHUN_SECONDS", 0.01)
    monkeypatch.setattr(health, "FIRST_RETRY", 0.01)
    monkeypatch.setattr(portal, "FIRST_PAUSE", 0.0005)
    monkeypatch.setattr(mirror, "WRITE_BACK_SECONDS", 0)
    monkeypatch.setattr(s3_carrier, "SMALLEST_S3_PART", PART)
    monkeypatch.setattr(s3_carrier, "part_size_for", lambda size, wanted=None: PART)
    monkeypatch.setattr(s3_bucket, "_read_settings", functools.cache(s3_bucket._read_settings))


class History:
    def __init__(self, far, source, seed):
        self.far, self.source, self.random = far, source, random.Random(seed)
        self.steps = []
        self.latest = {}
        """For each name, the content that was last written to the source."""
        self.protected = set()
        """Names and contents at the far end that another program made, or whose source is gone."""
        source.mkdir()

    def held(self):
        prefix = len(self.source.name) + 1
        return [(name[prefix:], content) for name, content in self.far.held(self.source.name)]

    def here(self):
        return {(name.replace(CLAIM_PREFIX, ""), content) for name, content in contents(self.source).items()}

    def write(self, name, size, *, unseen=False):
        content, path = self.random.randbytes(size), self.source / name
        self.steps.append(f"write {name} {content[:4].hex()} {size=} {unseen=}")
        if unseen and path.exists() and path.stat().st_size == size:
            rewrite_unseen(path, content)
        else:
            path.parent.mkdir(exist_ok=True)
            (draft := self.source.with_name("draft")).write_bytes(content)
            draft.rename(path)
        self.latest[name] = content

    def plant(self, name):
        if self.far.shows_names and name not in dict(self.held()):
            other = self.random.randbytes(self.random.choice(SIZES))
            content = self.random.choice([other, self.latest.get(name, other)])
            self.steps.append(f"another program stores {name} {content[:4].hex()}")
            self.far.plant(f"{self.source.name}/{name}", content)
            self.protected.add((name, content))

    def spell(self):
        trick, start = self.random.choice(TRICKS), self.random.choice([0, self.random.randrange(20)])
        end = start + self.random.choice([1, 2, 5] + [math.inf] * (1 if trick in LOSERS else 4))
        if trick in (bare_success, plain_text) and not start:
            # Until the server has been heard, these cannot be told from an endpoint that shows no names.
            end = math.inf
        return Spell(trick, self.random.choice([CLIENTS[:1], CLIENTS[1:], CLIENTS]), start, end)

    async def random_send(self):
        chance = self.random.random
        spells = [self.spell()] if chance() < 0.85 else []
        await self.send(
            Choices(self.random.choice(list(Existing)), remove_sources=chance() < 0.7),
            spells,
            links=self.random.choice([1, 2, 2]),
            kill_at=self.random.randrange(25) if chance() < 0.25 else None,
            change_at=self.random.randrange(20) if chance() < 0.25 else None,
        )

    async def send(
        self, choices, spells=(), links=2, kill_at=None, change_at=None, patience=PATIENCE_SECONDS
    ):
        shown = [(each.trick.__name__, each.clients, each.start, each.end) for each in spells]
        self.steps.append(f"send {choices.existing} {choices.remove_sources=} {shown} {links=} {kill_at=}")
        before, killed = self.here(), []
        change = self.random.choice(NAMES), self.random.choice(SIZES)

        def at_request(count):
            if count == change_at:
                self.write(*change)
            if count == kill_at:
                self.far.box.cut()
                killed.append(True)

        self.far.box.begin(*spells, before=at_request)
        transfer = Transfer(
            Walk(find_roots([str(self.source)])), choices, lambda *failure: self.steps.append(f"  {failure}")
        )
        succeeded = await self._run(transfer, links, killed, patience) and not transfer.tally.failed
        self.far.box.cut(wait=True)
        self.steps.append(f"  {succeeded=}")
        self.check(choices, before, succeeded)
        return succeeded

    async def _run(self, transfer, links, killed, patience):
        async def kill():
            give_up_at = anyio.current_time() + patience
            while not killed and anyio.current_time() < give_up_at:
                await anyio.sleep(0.005)
            self.far.box.cut()
            # What a killed process had begun stays as it is.
            sender.context.will_resume = True
            tasks.cancel_scope.cancel()

        words = self.far.words | ({"part_size": f"{PART}B"} if self.far.to.startswith("tus") else {})
        finished = False
        try:
            async with (
                sending(self.far.to, *[{}] * links, **words) as sender,
                anyio.create_task_group() as tasks,
            ):
                tasks.start_soon(kill)
                await transfer.run(sender)
                finished = True
                tasks.cancel_scope.cancel()
        except* SplitterError as errors:
            self.steps.append(f"  {errors!r}")
        return finished

    def check(self, choices, before, succeeded):
        here, held = self.here(), self.held()
        there = {(_undated(name), content) for name, content in held}
        sources = before | set(self.latest.items())
        if choices.existing is Existing.REPLACE and self.far.has_names:
            self.protected = {each for each in self.protected if each[0] not in dict(sources)}
        assert set(self.latest.items()) <= here | there, "the latest content of a file is at neither end"
        assert self.protected <= there, "something that was not ours to change is gone"
        self.protected |= {each for each in self.latest.items() if each not in here}
        for name in dict(before) if succeeded else ():
            stored = any(each in there for each in sources if each[0] == name)
            skipped = choices.existing is Existing.SKIP and name in dict(held)
            assert stored or skipped, f"the send succeeded, and {name} is not stored"

    async def play(self):
        for _ in range(self.random.randint(2, 3)):
            for name in self.random.sample(NAMES, self.random.randint(1, len(NAMES))):
                self.write(name, self.random.choice(SIZES), unseen=self.random.random() < 0.3)
            if self.random.random() < 0.4:
                self.plant(self.random.choice(NAMES))
            await self.random_send()
        # Keeping everything would satisfy all the rest.
        drained = await self.send(Choices(Existing.KEEP_BOTH, remove_sources=True), patience=60)
        assert drained and not self.here(), "the source does not drain once nothing is in the way"


def _undated(name):
    return next((each for each in NAMES if name.startswith(os.path.splitext(each)[0])), name)


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("start", EVERY_FAR_END)
async def test_no_history_breaks_a_promise(start, seeds, tmp_path, monkeypatch):
    with start(tmp_path / "far") as far:
        for name, value in far.env.items():
            monkeypatch.setenv(name, value)
        for seed in seeds:
            history = History(far, tmp_path / f"history{seed}", f"{start.__name__}{seed}")
            try:
                with capture_logs():
                    await history.play()
            except BaseException:
                print(f"seed {seed}", *history.steps, sep="\n")
                raise
            shutil.rmtree(history.source)
