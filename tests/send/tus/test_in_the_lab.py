"""The installed command against two real tus servers, over shaped links."""

import pytest

from tests.lab import Path, wait_until
from tests.send.http.test_in_the_lab import delivered, start
from tests.send.tus.test_carrier import assert_holds_only, journal
from tests.send.uploading import MIB, item
from tests.servers import TUS_SERVERS

pytestmark = [pytest.mark.lab, pytest.mark.parametrize("kind", TUS_SERVERS)]

PARTS = 10


def wait_for_parts(server, count):
    """And until every part is created, since one whose answer is lost stays behind, empty."""

    def far_enough():
        created = sum(path.read_text().count('"upload"') for path in journal())
        return created >= PARTS and [len(each) for each in server.uploads()].count(MIB) >= count

    wait_until(far_enough, "parts", interval=0.05)


def test_a_lost_link_costs_no_data_and_leaves_no_part(make_lab, tmp_path, kind):
    lab = make_lab([Path(20), Path(20)])
    one = item(tmp_path, "f", PARTS * MIB)
    with TUS_SERVERS[kind](tmp_path / "server", lab) as server:
        process = start(lab, one.path, server.to)
        wait_for_parts(server, 2)
        lab.links[0].black_hole()
        counts = delivered(process)
        assert_holds_only(server, one)
    assert (sum(counts), all(counts)) == (PARTS * MIB, True)


def test_after_a_sigkill_finished_parts_are_not_sent_again(make_lab, tmp_path, kind):
    lab = make_lab([Path(30), Path(15)])
    one = item(tmp_path, "f", PARTS * MIB)
    with TUS_SERVERS[kind](tmp_path / "server", lab) as server:
        process = start(lab, one.path, server.to)
        wait_for_parts(server, 4)
        process.kill()
        process.communicate()
        assert sum(delivered(start(lab, one.path, server.to))) < (PARTS - 2) * MIB
        assert_holds_only(server, one)
