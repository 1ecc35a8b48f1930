"""A key that is taken, and an upload that an earlier run began."""

import json
import os
import re

import pytest

from splitter.common.errors import DeliveryError
from splitter.common.proof import NO, UNKNOWN, YES, Existing
from splitter.send.carrier import NameTaken, Receipt
from splitter.send.s3.parts import likely_part_sizes, part_size_for
from tests.command import started, until
from tests.files.trees import send
from tests.send.s3.test_carrier import URL, assert_stored, interrupt, journal
from tests.send.uploading import (
    MIB,
    again,
    attempt,
    deliver,
    item,
    pipe,
    rewrite_keeping_time,
    sending,
    sent_bytes,
)
from tests.servers import BUCKET, WRITER_KEY, s3_client, seaweedfs, unfinished_uploads

pytestmark = pytest.mark.anyio

SIZES = [1000, 6 * MIB]


@pytest.mark.parametrize("size", SIZES)
async def test_each_policy(s3, tmp_path, size):
    one, other = item(tmp_path, "f", size), item(tmp_path / "new", "f", size)
    async with sending(URL, {}) as sender:
        assert await sender.carrier.has("f") is NO
        assert await attempt(sender, again(one, Existing.REPLACE)) == Receipt(size)
        assert await sender.carrier.has("f") is YES
        assert type(await attempt(sender, again(one, Existing.SKIP))) is NameTaken
        for existing in (Existing.FAIL, Existing.KEEP_BOTH, Existing.REPLACE):
            assert await attempt(sender, again(one, existing)) == Receipt(size, already_there=True)
        assert sender.carrier.downloaded_bytes == 0
        for existing in (Existing.FAIL, Existing.SKIP):
            assert type(await attempt(sender, again(other, existing))) is NameTaken
        assert sent_bytes(sender) == size
        assert await attempt(sender, again(other, Existing.REPLACE)) == Receipt(size)
    assert_stored(s3, other)


@pytest.mark.parametrize("size", SIZES)
async def test_standard_input_under_a_taken_name(s3, tmp_path, size):
    old, new = item(tmp_path, "db.sql", size), item(tmp_path / "new", "db.sql", 0)
    new.path.write_bytes(old.path.read_bytes())
    rewrite_keeping_time(new.path, size - 1)
    async with sending(URL, {}, part_size="5MiB") as sender:
        assert await pipe(sender, "db.sql", old.path, Existing.KEEP_BOTH) == Receipt(size)
        for existing in (Existing.FAIL, Existing.SKIP):
            assert type(await pipe(sender, "db.sql", new.path, existing)) is NameTaken
        for existing in (Existing.KEEP_BOTH, Existing.REPLACE):
            assert await pipe(sender, "db.sql", old.path, existing) == Receipt(size, already_there=True)
        assert sent_bytes(sender) == size
        receipt = await pipe(sender, "db.sql", new.path, Existing.KEEP_BOTH)
        assert_stored(s3, old)
        assert await pipe(sender, "db.sql", new.path, Existing.REPLACE) == Receipt(size)
    assert re.fullmatch(r"db\.\d{8}T\d{6}Z\.sql", receipt.stored_as)
    assert (s3.root / receipt.stored_as).read_bytes() == new.path.read_bytes()
    assert_stored(s3, new)


@pytest.mark.parametrize("journal_of", ["today", "release 0.1.0"])
@pytest.mark.parametrize("meanwhile", ["nothing", "chmod", "rewrite"])
async def test_an_upload_resumes_only_if_its_parts_are_still_the_files(s3, tmp_path, journal_of, meanwhile):
    one = item(tmp_path, "f", 11 * MIB)
    os.link(one.path, tmp_path / "link")
    await interrupt(one, will_resume=True)
    (path,) = journal()
    records = [json.loads(line) for line in path.read_text().splitlines()]
    if journal_of != "today":
        older = [{key: each[key] for key in each.keys() - {"file", "sha256"}} for each in records]
        path.write_text("".join(json.dumps(each) + "\n" for each in older))
    if meanwhile == "chmod":
        one.path.chmod(0o600)
        (tmp_path / "link").unlink()
    elif meanwhile == "rewrite":
        rewrite_keeping_time(one.path, (records[2]["part"] - 1) * 5 * MIB)
    async with sending(URL, {}) as sender:
        assert await attempt(sender, rerun := again(one)) == Receipt(11 * MIB)
    resumes = meanwhile == "nothing" or (meanwhile, journal_of) == ("chmod", "today")
    assert (sent_bytes(sender) < 11 * MIB) == resumes
    assert rerun.progress.resumed == (11 * MIB - sender.links[0].delivered_bytes if resumes else 0)
    assert rerun.progress.arrived == 11 * MIB or not resumes
    assert_stored(s3, one)


def test_an_upload_that_the_first_release_began_is_resumed(s3, tmp_path, released):
    one = item(tmp_path, "f", 16 * MIB)
    with started("send", one.path, "--to", URL, "--limit", "30Mbit", program=released):
        until(lambda: any('"part"' in path.read_text() for path in journal()))
    assert send(one.path, "--to", URL)["carried"] <= 11 * MIB
    assert_stored(s3, one)
    assert journal() == []


def test_parts_are_at_most_a_thousand_unless_told_otherwise():
    for size in (6 * MIB, 5 * 10**9, 5001 * MIB, 10**12, 5 * 10**12):
        assert part_size_for(size) >= 5 * MIB
        assert size / part_size_for(size) <= 1000
    assert (part_size_for(10**9), part_size_for(10**13)) == (5 * MIB, 5 << 30)
    assert 5 * MIB in likely_part_sizes(20 * 10**9, None), "objects from release 0.1.0 go unrecognised"
    with pytest.raises(DeliveryError, match="raise the part size to 10MiB"):
        part_size_for(100_000 * MIB, 5 * MIB)


async def test_seaweedfs_with_keys_that_may_only_write(tmp_path, tmp_path_factory, point_at, monkeypatch):
    sizes = {"empty": 0, "a b/ü&.txt": 1000, "raced": 2 * MIB, "large": 13 * MIB}
    items = [item(tmp_path, name, size) for name, size in sizes.items()]
    with seaweedfs(tmp_path_factory.mktemp("weed")) as url:
        point_at(url)
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", WRITER_KEY)
        async with sending(URL, part_size="6MiB") as sender:
            for each in items:
                assert await attempt(sender, each) == Receipt(sizes[each.name])
                other = item(tmp_path / "new", each.name, sizes[each.name] or 1)
                assert isinstance(await attempt(sender, other), NameTaken)
            assert await sender.carrier.has("large") is UNKNOWN
            items[1] = again(item(tmp_path / "new", items[1].name, 500), Existing.REPLACE)
            assert await attempt(sender, items[1]) == Receipt(500)
            dated = (await pipe(sender, "large", tmp_path / "new/source/large", Existing.KEEP_BOTH)).stored_as

        def stored(key):
            return s3_client(url).get_object(Bucket=BUCKET, Key=key)["Body"].read()

        assert [each.name for each in items if stored(each.name) != each.path.read_bytes()] == []
        assert stored(dated) == (tmp_path / "new/source/large").read_bytes()
        assert s3_client(url).head_object(Bucket=BUCKET, Key="large")["ETag"].endswith('-3"')
        assert (unfinished_uploads(url), journal()) == ([], [])
        point_at(url)
        assert await deliver(URL, again(items[3])) == Receipt(13 * MIB, already_there=True)


async def test_keep_both_stores_one_dated_copy_however_often_it_is_tried(s3, tmp_path):
    one, other = item(tmp_path, "f", 1000), item(tmp_path / "new", "f", 1000)
    async with sending(URL, {}) as sender:
        await attempt(sender, one)
        first, second = [await attempt(sender, again(other, Existing.KEEP_BOTH)) for _ in range(2)]
    assert (first.already_there, second.already_there, second.stored_as) == (False, True, first.stored_as)
    assert (s3.root / first.stored_as).read_bytes() == other.path.read_bytes()
    assert_stored(s3, one)
