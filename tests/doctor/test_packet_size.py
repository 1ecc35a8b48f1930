import anyio
import pytest
import trustme

from splitter.doctor import packet_size
from splitter.doctor.finding import Finding, Level
from splitter.doctor.packet_size import SizeSearch, check_packet_size
from tests.daemon.site import visible
from tests.doctor.reports import apply_fixes, findings, fixes, problems
from tests.lab import FAR, FAR6, Path
from tests.lab.medium import Way
from tests.servers import BUCKET, nginx, rclone_s3

ARRIVE = "packets those of full size arrive"


def dropping(size):
    return (
        f"packets the path silently drops those above about {size} bytes; "
        "splitter works around it with smaller ones, after a stall"
    )


def path(up=None, down=None):
    return Path(up=Way(20, 5, mtu=up), down=Way(20, 5, mtu=down))


def certify(site):
    """The certificate is long enough to fill a packet."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(site.root / "ca.pem")
    issued = authority.issue_cert(FAR, *(f"name-{number}.far.test" for number in range(80)))
    issued.private_key_and_cert_chain_pem.write_to_path(site.root / "server.pem")
    return site.root / "server.pem"


@pytest.mark.lab
def test_socket_links_get_their_sizes_named_and_the_printed_lines_mend_them(make_site):
    site = make_site([path(1400, 1400), path(down=1360), path(up=1420), path()])
    tls, six = f"tls://{FAR}:7448", f"tcp://[{FAR6}]:7449"
    site.receiver("--listen", tls, "--listen", six, "--cert-file", certify(site))
    secure = {"to": tls, "ca_file": "ca.pem"}
    site.configure(
        {"via": "dev0"}, secure | {"via": "dev1"}, {"to": six, "via": "dev2"}, secure | {"via": "dev3"}
    )
    report = site.command("doctor")
    assert (report.returncode, problems(report)) == (1, [dropping(1400), dropping(1360), dropping(1420)])
    assert fixes(report) == [f"ip link set dev{n} mtu {size}" for n, size in enumerate((1400, 1360, 1420))]

    apply_fixes(site, report)
    report = site.command("doctor")
    assert (report.returncode, findings(report, "ok").count(ARRIVE), visible(site.inbox)) == (0, 4, set())


@pytest.mark.lab
def test_https_links_get_their_sizes_named_and_store_nothing(make_site):
    site = make_site([path(up=1400), path(down=1300), path()])
    settings = f"ssl_certificate {certify(site)}; ssl_certificate_key {site.root}/server.pem;"
    with nginx(site.root / "nginx", site.lab, settings, tls=True) as server:
        site.configure(*({"to": f"{server.url}/", "via": f"dev{n}", "ca_file": "ca.pem"} for n in range(3)))
        report = site.command("doctor")
    assert problems(report) == [dropping(1400), dropping(1300)]
    assert (findings(report, "ok").count(ARRIVE), visible(server.root)) == (1, set())


@pytest.mark.lab
def test_an_s3_link_over_plain_http_gets_its_size_named(make_site):
    site = make_site([path(1400, 1400), path()])
    with rclone_s3(site.root / "s3", site.lab) as server:
        site.configure(*({"to": f"s3://{BUCKET}/in/", "via": f"dev{n}"} for n in range(2)))
        report = site.command("doctor", **server.env)
    assert problems(report) == [dropping(1400)]
    assert (findings(report, "ok").count(ARRIVE), visible(server.root)) == (1, set())


@pytest.mark.lab
def test_lossy_slow_jittery_and_honestly_narrow_links_pass(make_site):
    lossy = Path(up=Way(20, 10, loss=0.1, seed=1), down=Way(20, 10, loss=0.05, seed=2))
    slow = Path(up=Way(0.03, 20, queue_ms=5000), down=Way(1, 20))
    jittery = Path(up=Way(5, 50, jitter_ms=100, jitter_hold_ms=200), down=Way(5, 50))
    site = make_site([lossy, slow, jittery, Path(20)])
    # The middle box says so with ICMP.
    site.lab.middle.ip("link set out3 mtu 1300")
    site.receiver()
    report = site.command("doctor")
    assert (report.returncode, findings(report, "ok").count(ARRIVE)) == (0, 4), report.stdout


class Scripted:
    """A path on which `fate(size, number of the connection)` says whether packets arrive."""

    def __init__(self, fate):
        self._fate = fate
        self.sizes = []

    async def send(self, packet_limit, *, task_status):
        self.sizes.append(size := packet_limit or 1500)
        number = len(self.sizes)
        task_status.started()
        if not await self._fate(size, number):
            await anyio.sleep_forever()

    async def check(self):
        return await check_packet_size(SizeSearch(self.send, 576, 1500, rtt=0), "wwan0")


@pytest.fixture
def hurried(monkeypatch):
    monkeypatch.setattr(packet_size, "HEAD_START", (0.005, 0))


@pytest.mark.anyio
@pytest.mark.parametrize(("mtu", "named"), [(576, 576), (1000, 1000), (1430, 1428), (1499, 1496)])
async def test_the_size_is_rounded_down(hurried, mtu, named):
    async def fate(size, _):
        return size <= mtu

    finding = await Scripted(fate).check()
    assert finding.fixes == (f"ip link set wwan0 mtu {named}",)
    assert ("IPv6" in finding.text) == (named < 1280)


@pytest.mark.anyio
async def test_a_healthy_path_costs_one_connection():
    async def fate(*_):
        return True

    scripted = Scripted(fate)
    assert ((await scripted.check()).level, scripted.sizes) == (Level.OK, [1500])


@pytest.mark.anyio
async def test_connections_lost_by_chance_are_no_verdict(hurried):
    async def fate(size, _):
        return size < 1500 or scripted.sizes.count(1500) > 3

    scripted = Scripted(fate)
    assert (await scripted.check()).level is Level.OK


@pytest.mark.anyio
async def test_a_gap_is_waited_out(hurried):
    over = anyio.Event()

    async def fate(_, number):
        if number == 2:
            over.set()
        await over.wait()
        return True

    scripted = Scripted(fate)
    assert ((await scripted.check()).level, scripted.sizes) == (Level.OK, [1500, 576])


@pytest.mark.anyio
@pytest.mark.parametrize("error", [None, ConnectionError("it hung up")])
async def test_a_link_that_fails_at_every_size_is_no_verdict(hurried, monkeypatch, error):
    monkeypatch.setattr(packet_size, "PATIENCE_SECONDS", 0.1)

    async def fate(*_):
        if error:
            raise error
        return False

    expected = Finding(Level.WARNING, "packets", f"not checked: {error or 'timed out'}")
    assert await Scripted(fate).check() == expected
