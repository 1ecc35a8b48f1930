"""`get` and `verify` over shaped links, and against a real sshd."""

import json
import os
import subprocess

import pytest

from tests.command import only_line
from tests.files.trees import MIB, contents, partial_bytes, plant
from tests.get.trees import flip_a_byte, plant_odd_tree, portrait
from tests.lab import FAR, TOKEN_ENV, Path, receiving, wait_until
from tests.programs import SPLITTER

pytestmark = pytest.mark.lab


def get_over_ssh(hosts, *words, remote=SPLITTER):
    login = "--ssh-command", hosts.ssh, "--remote-command", remote
    return hosts.lab.sender.run([SPLITTER, "get", *words, *hosts.lab.vias(), *login], check=False)


def test_an_odd_tree_goes_out_over_ssh_is_verified_and_comes_back_identical(hosts, into):
    plant_odd_tree(hosts.source)
    words, backup = (hosts.source, "--symlinks", "keep", "--json"), hosts.home / "backup"
    assert len(json.loads(hosts.run("verify", *words).stdout)["missing"]) == 18
    assert not backup.exists()
    assert hosts.run("send", *words).returncode == 0
    (hosts.home / "latest").symlink_to("backup/photos")
    before = portrait(hosts.home)
    urls = [f"ssh://{FAR}/~/backup/photos/", f"ssh://{FAR}{hosts.home}/latest", f"ssh://{FAR}/~/gone/file"]
    done = get_over_ssh(hosts, *urls, "--into", into, "--json")
    assert [each["name"] for each in json.loads(done.stdout)["failed"]] == ["file"]
    assert portrait(into / "photos") == portrait(into / "latest") == portrait(hosts.source)
    assert hosts.run("verify", *words).returncode == 0
    assert portrait(hosts.home) == before
    flip_a_byte(backup / "photos/deep/er/large")
    done = hosts.run("verify", *words)
    assert (done.returncode, json.loads(done.stdout)["different"]) == (1, ["photos/deep/er/large"])


def test_an_older_splitter_at_the_far_host_is_named(hosts, into, second_release):
    done = get_over_ssh(hosts, f"ssh://{FAR}/~/file", "--into", into, "-q", remote=second_release)
    assert "too old" in only_line(done, 1)


def test_a_black_holed_link_is_survived(make_lab, shelf, into):
    plant(shelf, {"file": os.urandom(12 * MIB)})
    lab = make_lab([Path(40), Path(40)])
    with receiving(lab, shelf, "--allow-read") as receiver:
        command = [SPLITTER, "get", f"{receiver.url}/file", "--into", into, *lab.vias(), "--json"]
        getter = lab.sender.popen([*command, "--limit", "20Mbit"], env=TOKEN_ENV, stdout=subprocess.PIPE)
        wait_until(lambda: partial_bytes(into) > 3 * MIB, "a part of the file")
        lab.links[0].black_hole()
        lost, kept = json.loads(getter.communicate()[0])["links"]
    assert contents(into) == contents(shelf)
    assert 0 < lost["received_bytes"] < kept["received_bytes"]
