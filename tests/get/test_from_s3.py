import os
import stat
from contextlib import closing

import pytest

from splitter.web.message import Reply
from splitter.web.s3.metadata import Metadata
from tests.files.test_permissions import mode
from tests.files.trees import MIB, contents, plant
from tests.get.http.site import BOTH, get
from tests.get.test_permissions import MODES
from tests.get.trees import plant_odd_tree, portrait, report
from tests.servers import BUCKET, aws_env, moto_s3, rclone_s3, s3_client

URL = f"s3://{BUCKET}"


@pytest.fixture(scope="module")
def moto():
    with moto_s3() as url, closing(s3_client(url)) as client:
        client.create_bucket(Bucket=BUCKET)
        yield client


@pytest.fixture
def env(moto):
    return os.environ | aws_env(moto.meta.endpoint_url)


@pytest.fixture(params=["moto", "rclone"])
def any_s3(request, tmp_path):
    if request.param == "moto":
        yield request.getfixturevalue("env")
    else:
        with rclone_s3(tmp_path / "s3") as server:
            yield os.environ | server.env


def test_an_odd_tree_goes_out_and_comes_back_identical(request, any_s3, tmp_path, into):
    plant_odd_tree(tree := tmp_path / "tree")
    plant(tree, {"parts": os.urandom(6 * MIB), "a+b ‛FF": b"literal"})
    if "moto" in request.node.name:
        # Its router takes no line break in a key.
        (tree / "odd/new\nline").unlink()
    report("send", tree, "--to", f"{URL}/backup/", "--symlinks", "keep", env=any_s3)
    assert (
        report("verify", tree, "--to", f"{URL}/backup/", "--symlinks", "keep", env=any_s3)["identical"] > 15
    )
    get(f"{URL}/backup/tree", into, *BOTH, env=any_s3)
    assert portrait(into / "tree") == portrait(tree)
    assert get(f"{URL}/backup/tree/", into, env=any_s3)["files"] == 0


def test_a_plain_send_adds_no_objects_and_still_keeps_permissions(moto, env, tmp_path, into):
    plant(tree := tmp_path / "plain", {"private/key": b"k"})
    (tree / "hollow").mkdir()
    (tree / "private").chmod(0o700)
    report("send", tree, "--to", f"{URL}/", env=env)
    assert [each["Key"] for each in moto.list_objects_v2(Bucket=BUCKET, Prefix="plain")["Contents"]] == [
        "plain/private/key"
    ]
    get(f"{URL}/plain/", into, env=env)
    assert stat.S_IMODE((into / "plain/private").stat().st_mode) == 0o700


def test_recorded_permissions_come_back_whatever_the_umask(moto, env, tmp_path, into):
    plant(tree := tmp_path / "modes", dict.fromkeys(("sealed/file", "shared/file", "key"), b"1"))
    (tree / "hollow/inner").mkdir(parents=True)
    for name, permissions in MODES.items():
        (tree / name).chmod(permissions)
    report("send", tree, "--to", f"{URL}/", "--symlinks", "keep", env=env)
    get(f"{URL}/modes/", into, env=env, umask=0o077)
    assert portrait(into / "modes") == portrait(tree)
    (into / "modes/key").chmod(0o666)
    get(f"{URL}/modes/", into, "--existing", "replace", env=env, umask=0o077)
    assert portrait(into / "modes") == portrait(tree)


def test_the_umask_narrows_what_records_no_permissions(moto, env, into):
    for key in ("bare/file", "bare/folder/"):
        moto.put_object(Bucket=BUCKET, Key=key)
    get(f"{URL}/bare/", into, env=env, umask=0o027)
    assert [mode(into / "bare" / name) for name in (".", "file", "folder")] == [0o750, 0o640, 0o750]


TWINS = os.fsdecode(b"a\xff"), "a‛FF"


@pytest.mark.parametrize(("first", "second"), [TWINS, TWINS[::-1]], ids=["escaped", "literal"])
def test_a_key_stays_with_the_name_that_was_stored_first(moto, env, tmp_path, into, first, second):
    plant(tmp_path, {first: b"same", second: b"same"})
    prefix = f"twins-{TWINS.index(first)}/"
    words = "--to", f"{URL}/{prefix}", "--existing", "replace"
    report("send", tmp_path / first, *words, env=env)
    report("send", tmp_path / second, *words, "--remove-source-files", env=env, status=1)
    assert (tmp_path / second).exists()
    (tmp_path / first).write_bytes(b"newer")
    report("send", tmp_path / first, *words, env=env)
    assert moto.get_object(Bucket=BUCKET, Key=f"{prefix}a‛FF")["Body"].read() == b"newer"
    get(f"{URL}/{prefix}", into, env=env)
    assert contents(into) == {prefix + first: b"newer"}


def test_of_two_names_with_one_key_only_one_is_stored_and_removed(any_s3, tmp_path, into):
    plant(tree := tmp_path / "pair", both := {name: os.fsencode(name) for name in TWINS})
    words = "--to", f"{URL}/", "--existing", "replace", "--remove-source-files"
    assert report("send", tree, *words, env=any_s3, status=1)["files"] == 1
    get(f"{URL}/pair/", into, env=any_s3)
    assert contents(tree) | contents(into / "pair") == both


def test_a_marker_stays_with_the_folder_that_was_stored_first(env, tmp_path, into):
    for name in TWINS:
        (tmp_path / name).mkdir()
        report("send", tmp_path / name, "--to", f"{URL}/marked/", "--symlinks", "keep", env=env)
    get(f"{URL}/marked/", into, env=env)
    assert os.listdir(into / "marked") == [TWINS[0]]


def test_keys_place_nothing_outside(moto, env, tmp_path, into):
    (outside := tmp_path / "outside").mkdir()
    for key in ("../../outside/a", "/outside/b", "link/c", "fine", "folder/"):
        moto.put_object(Bucket=BUCKET, Key=f"odd/{key}", Body=b"" if key == "folder/" else b"x")
    (into / "odd").mkdir(parents=True)
    (into / "odd/link").symlink_to(outside)
    result = get(f"{URL}/odd/", into, "--existing", "replace", env=env, status=1)
    assert len(result["failed"]) == 3 and not os.listdir(outside)
    assert sorted(os.listdir(into / "odd")) == ["fine", "folder", "link"]


def test_a_long_listing_is_followed_and_exclusions_apply(tmp_path, into):
    with rclone_s3(tmp_path / "s3") as server:
        plant(
            server.root,
            {f"many/{number:03}.{'log' if number % 50 else 'txt'}": b"x" for number in range(301)},
        )
        get(f"{URL}/many", into, "--exclude", "*.log", env=os.environ | server.env)
    assert len(contents(into)) == 7


def test_an_objects_checksum_is_checked(moto, env, into):
    moto.put_object(Bucket=BUCKET, Key="one", Body=bytes(MIB), Metadata={"md5chksum": "A" * 22 + "=="})
    assert "its md5 is" in get(f"{URL}/one", into, env=env, status=1)["stderr"]
    assert contents(into) == {}


def test_what_cannot_be_got_is_named(moto, env, into):
    moto.put_object(Bucket=BUCKET, Key="prefix/a", Body=b"x")
    assert "no such object" in get(f"{URL}/nothing", into, env=env, status=1)["stderr"]
    assert "it is a prefix" in get(f"{URL}/prefix", into, "--sha256", "0" * 64, env=env, status=1)["stderr"]
    assert "does not exist" in get("s3://missing/a", into, env=env, status=1)["stderr"]


@pytest.mark.parametrize(
    ("text", "read"),
    [("100640", 0o100640), ("33261", 0o100755), ("41471", 0o120777), ("20644", None), ("x", None)],
)
def test_a_mode_is_read_as_rclone_or_s3fs_wrote_it(text, read):
    assert Metadata.of(Reply(200, "", {"x-amz-meta-mode": text}, ""), is_marker=False).mode == read
