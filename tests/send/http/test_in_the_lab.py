"""The installed command against stock servers, over shaped links."""

import json
import os
import subprocess

import pytest

from tests.lab import Path, wait_until
from tests.programs import SPLITTER
from tests.send.uploading import MIB, item, mixed_folder
from tests.servers import BUCKET, nginx, rclone_s3

pytestmark = pytest.mark.lab


def start(lab, path, url, *more, env=None):
    command = [SPLITTER, "send", path, "--to", url, *lab.vias(), "--json", *more]
    return lab.sender.popen(command, env=env, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def delivered(process):
    """By each link."""
    output, errors = process.communicate(timeout=120)
    assert process.returncode == 0, errors
    return [link["delivered_bytes"] for link in json.loads(output)["links"]]


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.alone
def test_a_folder_reaches_nginx_with_each_link_carrying_its_share(make_lab, tmp_path):
    lab = make_lab([Path(50), Path(20), Path(5)])
    files = mixed_folder(tmp_path / "files", MIB)
    with nginx(tmp_path / "nginx", lab) as server:
        counts = delivered(start(lab, files, f"{server.url}/"))
    assert contents(server.root / "files") == contents(files)
    assert [count / sum(counts) for count in counts] == pytest.approx([50 / 75, 20 / 75, 5 / 75], rel=0.4)


def test_a_file_survives_the_silent_loss_of_its_link(make_lab, tmp_path):
    lab = make_lab([Path(30), Path(30)])
    one = item(tmp_path, "f", 4 * MIB)
    with nginx(tmp_path / "nginx", lab) as server:
        process = start(lab, one.path, f"{server.url}/")
        (lost,) = wait_until(lambda: [each for each in lab.links if each.carried_bytes() > MIB], "data")
        lost.black_hole()
        output, errors = process.communicate(timeout=120)
    assert process.returncode == 0, errors
    links = {link["name"]: link for link in json.loads(output)["links"]}
    assert sum(link["delivered_bytes"] for link in links.values()) == 4 * MIB
    # Its silence ended when the file was moved off it, which must not pass for an answer.
    assert links[lost.device]["state"] != "up"
    assert (server.root / "f").read_bytes() == one.path.read_bytes()


@pytest.mark.parametrize("lost", ["the first part", "a later part"])
def test_a_link_lost_in_mid_part_costs_no_data_and_leaves_no_orphan(make_lab, tmp_path, lost):
    """rclone reads no second copy of the part that it is streaming to disk, which here is the first."""
    lab = make_lab([Path(60), Path(60)])
    one = item(tmp_path, "f", 16 * MIB)
    with rclone_s3(tmp_path / "s3", lab) as server:
        process = start(lab, one.path, f"s3://{BUCKET}/", env=server.env)
        wait_until(lambda: lab.links[0].carried_bytes() > MIB, "data")
        lab.links[lost != "the first part"].black_hole()
        delivered(process)
        # rclone keeps a hidden file for each unfinished upload.
        assert os.listdir(server.root) == ["f"]
    assert (server.root / "f").read_bytes() == one.path.read_bytes()


def test_after_a_sigkill_finished_parts_are_not_sent_again(make_lab, tmp_path):
    lab = make_lab([Path(80), Path(40)])
    one = item(tmp_path, "f", 30 * MIB)

    def finished():
        return sum(path.read_text().count('"etag"') for path in (tmp_path / "state").glob("uploads/*"))

    with rclone_s3(tmp_path / "s3", lab) as server:
        env = server.env | {"STATE_DIRECTORY": str(tmp_path / "state")}
        process = start(lab, one.path, f"s3://{BUCKET}/", env=env)
        wait_until(lambda: finished() >= 2, "two parts")
        process.kill()
        process.communicate()
        left = (6 - finished()) * 5 * MIB
        assert sum(delivered(start(lab, one.path, f"s3://{BUCKET}/", env=env))) == left
        assert (os.listdir(server.root), finished()) == (["f"], 0)
    assert (server.root / "f").read_bytes() == one.path.read_bytes()
