import socket

import pytest

from splitter.doctor import bbr
from splitter.doctor.finding import Level
from tests.doctor.reports import apply_fixes, findings, fixes, need_bbr
from tests.lab import FAR6, Path


@pytest.mark.parametrize(
    ("available", "allowed", "cause", "fix"),
    [
        ("reno cubic", "reno cubic", "the module tcp_bbr is not loaded", "modprobe tcp_bbr"),
        (
            "reno cubic bbr",
            "reno cubic",
            "net.ipv4.tcp_allowed_congestion_control keeps it from ordinary users",
            "sysctl -w net.ipv4.tcp_allowed_congestion_control='reno cubic bbr'",
        ),
    ],
)
def test_the_hosts_obstacles_are_named_even_to_root(tmp_path, monkeypatch, available, allowed, cause, fix):
    # Both lists are the whole machine's, so the test has its own.
    (tmp_path / "tcp_available_congestion_control").write_text(available)
    (tmp_path / "tcp_allowed_congestion_control").write_text(allowed)
    monkeypatch.setattr(bbr, "SETTINGS", tmp_path)
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as near,
    ):
        near.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
        finding = bbr.check_bbr(near, list, spreads=False)
        # Asking for BBR as root would have loaded the module.
        assert near.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 4) == b"reno"
    assert (finding.level, finding.fixes) == (Level.ADVICE, (fix,))
    assert finding.text.endswith(f"but {cause}; without it loss slows it badly")


@pytest.mark.lab
def test_a_locked_route_is_advice_and_the_printed_lines_unlock_it(make_site):
    need_bbr()
    site = make_site([Path(20), Path(20), Path(20)], congestion="lock cubic")
    site.lab.sender.ip("route replace default via 10.77.2.1 dev dev2 table 102 congctl lock bbr")
    six = {"to": f"tcp://[{FAR6}]:7448", "via": site.lab.links[1].address6}
    site.configure({"via": "dev0"}, six, {"via": site.lab.links[2].address})
    site.receiver("--listen", six["to"])
    report = site.command("doctor")
    advice = (
        "BBR would help if this link loses packets, but the route has `congctl lock cubic`; "
        "without it splitter opens more connections, which helps less"
    )
    assert (report.returncode, findings(report, "advice")) == (0, [advice] * 2)
    assert "BBR the route always uses it" in findings(report, "ok")
    assert fixes(report)[0] == "ip route replace default via 10.77.0.1 dev dev0 table 100 congctl cubic"

    apply_fixes(site, report)
    assert findings(site.command("doctor"), "ok").count("BBR takes over if the link loses packets") == 2
