"""The governor on a virtual clock, against a client that exists only in memory."""

import json
from dataclasses import replace

import pytest
from yarl import URL

from splitter.common.errors import SplitterError, UsageError
from splitter.seeding.govern.channel import FLOOR
from splitter.seeding.govern.client import Client, ClientAway, Torrent, UploadLimit
from splitter.seeding.govern.governor import LINGER_SECONDS, ROUND_SECONDS, Governor
from splitter.seeding.govern.limits import READINGS_UNTIL_REMOVED, Limits
from splitter.seeding.govern.saved import SavedLimits
from splitter.seeding.govern.selection import Selection, parse_weights
from splitter.seeding.summary import Summary

pytestmark = pytest.mark.anyio

BUDGET = 3e6
FAST = 20e6
ADDRESS = URL("http://127.0.0.1:9091")
OWN = UploadLimit(512_000, True)


class ModelClient(Client):
    title = "Model"
    api_url = staticmethod(lambda url: url)

    def __init__(self, appetites):
        super().__init__(None, ADDRESS, None)
        self.appetites = appetites
        self.all = {
            name: Torrent(name, name, frozenset([name]), True, 0, UploadLimit()) for name in appetites
        }
        self.on_set = lambda: None

    async def torrents(self, hashes=None):
        return list(self.all.values())

    async def set_limit(self, hashes, limit):
        self.on_set()
        for name in hashes:
            self.change(name, limit=limit)

    def change(self, name, **fields):
        self.all[name] = replace(self.all[name], **fields)

    def upload(self, seconds):
        for name, each in self.all.items():
            rate = min(self.appetites[name], each.limit.rate if each.limit.enabled else FAST)
            self.change(name, uploaded=each.uploaded + int(rate * seconds))

    def limits(self):
        return {name: each.limit for name, each in self.all.items()}


class Rig:
    def __init__(self, folder, client, selection=None, dry_run=None):
        self.client, self.saved = client, SavedLimits(folder, ADDRESS)
        self.summary = Summary("torrent", BUDGET)
        self.governor = Governor(client, self.saved, self.summary, selection or Selection(), dry_run)
        self.limits = Limits(client, self.saved)
        self.now = 0.0

    async def play(self, rounds):
        """Each torrent's mean rate."""
        before = {name: each.uploaded for name, each in self.client.all.items()}
        for _ in range(rounds):
            await self.governor.round(self.limits, await self.limits.read(), self.now)
            self.client.upload(ROUND_SECONDS)
            self.now += ROUND_SECONDS
        return [
            (each.uploaded - before[name]) / rounds / ROUND_SECONDS for name, each in self.client.all.items()
        ]


@pytest.mark.parametrize(
    ("appetites", "weights", "fair"),
    [
        ([FAST, FAST, 0.2e6], {}, [1.4e6, 1.4e6, 0.2e6]),
        ([FAST, FAST, 0.2e6], {"b": 3}, [0.7e6, 2.1e6, 0.2e6]),
        ([FAST, 0, 0], {}, [3e6, 0, 0]),
        ([0.5e6, 0.3e6, 0.2e6], {}, [0.5e6, 0.3e6, 0.2e6]),
    ],
)
async def test_shares_are_max_min_fair(tmp_path, appetites, weights, fair):
    rig = Rig(tmp_path, ModelClient(dict(zip("abc", appetites, strict=True))), Selection(weights=weights))
    await rig.play(3)
    rates = await rig.play(30)
    assert rates == pytest.approx(fair, rel=0.04)
    assert sum(rates) <= BUDGET * 1.005


@pytest.mark.parametrize(("before", "rounds"), [(0, 2), (0.2e6, 12)])
async def test_a_torrent_that_gains_an_appetite_gets_its_share(tmp_path, before, rounds):
    rig = Rig(tmp_path, ModelClient({"popular": FAST, "rare": before}))
    await rig.play(10)
    assert rig.client.all["rare"].limit.rate >= FLOOR
    rig.client.appetites["rare"] = FAST
    await rig.play(rounds)
    assert await rig.play(3) == pytest.approx([1.5e6, 1.5e6], rel=0.02)


async def test_a_pause_of_a_few_rounds_is_not_taken_for_the_capacity(tmp_path):
    rig = Rig(tmp_path, ModelClient({"a": FAST, "b": FAST}))
    await rig.play(3)
    rig.client.appetites["b"] = 0
    await rig.play(3)
    rig.client.appetites["b"] = FAST
    assert await rig.play(1) == pytest.approx([1.5e6, 1.5e6], rel=0.01)


async def test_a_leecher_that_is_still_speeding_up_keeps_its_share(tmp_path):
    rig = Rig(tmp_path, ModelClient({"a": FAST, "b": 0}))
    await rig.play(3)
    for appetite in (20_000, 200_000, 900_000, FAST):
        rig.client.appetites["b"] = appetite
        rates = await rig.play(1)
    assert rates == pytest.approx([1.5e6, 1.5e6], rel=0.01)


async def test_the_users_limit_is_a_ceiling_and_an_edit_survives(tmp_path):
    client = ModelClient({"a": FAST, "b": FAST, "c": FAST})
    client.change("a", limit=OWN)
    rig = Rig(tmp_path, client)
    assert await rig.play(3) == pytest.approx([512_000, 1_244_000, 1_244_000], rel=0.01)
    client.change("b", limit=UploadLimit(102_400, True))
    assert await rig.play(3) == pytest.approx([512_000, 102_400, 2_385_600], rel=0.01)
    await rig.limits.restore()
    assert client.limits() == {"a": OWN, "b": UploadLimit(102_400, True), "c": UploadLimit()}
    assert not rig.saved.path.exists()


async def test_an_idle_torrent_is_handed_back_even_if_a_killed_client_forgets_that(tmp_path):
    client = ModelClient({"a": FAST, "b": FAST})
    rig = Rig(tmp_path, client)
    await rig.play(2)
    ours = client.all["b"].limit
    client.change("b", active=False)
    await rig.play(int(LINGER_SECONDS / ROUND_SECONDS) + 2)
    assert client.all["b"].limit == UploadLimit() != ours
    client.change("b", limit=ours)
    client.sessions += 1
    await rig.play(1)
    assert client.all["b"].limit == UploadLimit()


async def test_limits_are_on_disk_before_the_first_is_changed_and_a_crash_loses_none(tmp_path):
    client = ModelClient({"a": FAST, "b": FAST})
    client.change("b", limit=UploadLimit(7168, False))
    own, on_disk = client.limits(), []
    rig = Rig(tmp_path, client)
    client.on_set = lambda: on_disk.append(rig.saved.load())
    await rig.play(2)
    assert on_disk[0] == own != client.limits()

    late = client.all.pop("b")
    again = Rig(tmp_path, client)
    await again.play(2)
    await again.limits.restore()
    assert again.saved.load() == {"b": own["b"]}
    client.all["b"] = late
    await Rig(tmp_path, client).limits.restore()
    assert client.limits() == own


async def test_a_change_that_may_or_may_not_have_arrived_is_not_taken_for_the_users(tmp_path):
    client = ModelClient({"a": FAST})
    rig = Rig(tmp_path, client)

    def arrive_and_fail():
        client.change("a", limit=UploadLimit(3_000_320, True))
        raise ClientAway("lost")

    client.on_set = arrive_and_fail
    with pytest.raises(ClientAway):
        await rig.play(1)
    client.on_set = lambda: None
    await rig.limits.restore()
    assert client.limits() == {"a": UploadLimit()}


async def test_a_removed_torrent_is_forgotten_in_the_end(tmp_path):
    rig = Rig(tmp_path, ModelClient({"a": FAST, "b": FAST}))
    await rig.play(2)
    del rig.client.all["b"]
    assert await rig.play(READINGS_UNTIL_REMOVED) == pytest.approx([BUDGET], rel=0.01)
    assert list(rig.saved.load()) == ["a"]


@pytest.mark.parametrize("selection", [Selection(only=frozenset("a")), Selection(skip=frozenset("b"))])
async def test_filtered_torrents_are_left_alone(tmp_path, selection):
    rig = Rig(tmp_path, ModelClient({"a": FAST, "b": FAST}), selection)
    assert await rig.play(3) == pytest.approx([BUDGET, FAST], rel=0.01)


async def test_a_dry_run_changes_and_writes_nothing(tmp_path):
    told = []
    rig = Rig(tmp_path, ModelClient({"a": FAST, "b": FAST}), dry_run=told.append)
    assert await rig.play(3) == [FAST, FAST]
    assert told[-1] == [("a", FAST, 1_500_160), ("b", FAST, 1_500_160)]
    assert not list(tmp_path.iterdir())


async def test_telemetry_sees_two_groups(tmp_path):
    rig = Rig(tmp_path, ModelClient({f"t{each}": FAST if each < 20 else 20_000 for each in range(70)}))
    await rig.play(6)
    values = {each.name: each.values for each in rig.summary.telemetry.series()}
    assert values["splitter_seed_channels"] == {("fast",): 20, ("slow",): 50}
    assert values["splitter_seed_share_bytes_per_second"][()] == pytest.approx(100_000, rel=0.03)
    delivered = values["splitter_link_delivered_bytes_total"]
    assert sum(delivered.values()) == rig.summary.telemetry.latest.delivered_bytes > 0


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"version": 2}', "format version 2.*upgrade"),
        ("{", "damaged"),
        ("[]", "damaged"),
        (json.dumps({"version": 1, "limits": {"a": {"bytes_per_second": "9", "enabled": True}}}), "damaged"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(tmp_path, content, message):
    saved = SavedLimits(tmp_path, ADDRESS)
    saved.path.write_text(content)
    with pytest.raises(SplitterError, match=message):
        saved.load()


def test_version_1_stays_readable(tmp_path):
    (tmp_path / "seed-limits-619b43e2532821cb.json").write_text(
        '{"version": 1, "url": "", "limits": {"ab": {"bytes_per_second": 512000, "enabled": true}}}'
    )
    assert SavedLimits(tmp_path, ADDRESS).load() == {"ab": OWN}


def test_one_governor_for_each_client(tmp_path):
    saved, other = SavedLimits(tmp_path, ADDRESS), SavedLimits(tmp_path, ADDRESS.with_port(1))
    with (
        saved.locked(),
        other.locked(),
        pytest.raises(SplitterError, match="already governing"),
        saved.locked(),
    ):
        pass


@pytest.mark.parametrize(
    "text", ["rare", "=2", "rare=", "rare=0", "rare=-1", "rare=nan", "rare=inf", "a=101"]
)
def test_a_bad_weight_is_refused(text):
    with pytest.raises(UsageError, match="LABEL=WEIGHT"):
        parse_weights([text])


def test_the_heaviest_label_counts():
    selection = Selection(weights=parse_weights(["a=b=0.5", "rare=3"]))
    assert [selection.weight(frozenset(each)) for each in ([], ["a=b"], ["a=b", "rare"])] == [1, 0.5, 3]
