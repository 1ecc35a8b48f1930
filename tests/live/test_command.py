import json
import os
import pathlib
import re
import shlex
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from splitter.live import srt
from tests.command import only_line, splitter
from tests.daemon.test_units import allowed_calls, traced_pid, values
from tests.lab import FAR, FAR6, Path, metric, scrape, wait_until
from tests.live.rig import LISTENER, RECEIVER, SENDER, Stream, start_receiver, start_sender, tap, wait_for_udp
from tests.programs import SPLITTER, need

EXAMPLE = pathlib.Path(__file__).parents[2] / "examples/ffmpeg_over_srtla.sh"
URL = f"srtla://{FAR}:{RECEIVER}"
LINKS = [Path(mbit=10), Path(mbit=10)]


@pytest.mark.parametrize("url", ["srt://127.0.0.1:5000", "srtla://127.0.0.1:5000?passphrase=hidden-words"])
def test_an_encoders_url_is_refused_without_being_quoted(url):
    line = only_line(splitter("stream", "send", "--listen", "127.0.0.1:0", "--to", url), 2)
    assert line == "splitter: --to: write srtla://HOST:PORT, and give SRT's own options to the encoder"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["stream", "send", "--listen=127.0.0.1:0", "--to=srtla://127.0.0.1:0"], "--to: the port must be"),
        (["stream", "send", "--listen=127.0.0.1:0", "--to=srtla://[::1]:9", "--protocol=scaled"], "scaled"),
        (["stream", "receive", "--listen=127.0.0.1:0", "--forward=127.0.0.1:0"], "--forward: .*not 0"),
        (["send", __file__, "--to=srtla://127.0.0.1:9"], "srtla:// is for live video"),
        (["probe", "--to=srtla://127.0.0.1:9"], "srtla:// is for live video"),
    ],
)
def test_what_cannot_work_is_refused_in_one_line(arguments, message):
    assert re.search(message, only_line(splitter(*arguments), 2))


def status(lab):
    return json.loads(scrape(lab.sender, 9464, "/status"))


def links(lab, key):
    return {link["name"]: link[key] for link in status(lab)["links"]}


@pytest.mark.lab
def test_auto_takes_in_a_new_uplink_over_ipv6_and_outlives_a_black_hole(make_lab):
    lab = make_lab(LINKS[:1])
    start_receiver(lab, host="[::]")
    flags = [f"--listen=127.0.0.1:{SENDER}", f"--to=srtla://[{FAR6}]:{RECEIVER}", "--metrics=127.0.0.1:9464"]
    sender = lab.sender.popen(
        [SPLITTER, "stream", "send", *flags, "--via=auto"], stderr=subprocess.PIPE, text=True
    )
    with Stream(lab, latency_ms=2000) as stream:
        lab.add_link(LINKS[1])
        wait_until(lambda: links(lab, "state") == {"dev0": "up", "dev1": "up"}, "both links")
        stream.play(1, mbit=2)
        lab.links[0].black_hole()
        stream.play(1, mbit=2)
        assert stream.missed(range(stream.sent)) == 0
        assert links(lab, "state")["dev0"] != "up"
        lab.links[0].restore()
        wait_until(lambda: links(lab, "state")["dev0"] == "up", "the link's return")
    sender.terminate()
    events = [json.loads(line) for line in sender.communicate()[1].splitlines()]
    assert [each["devices"] for each in events if "uplinks" in each["event"]] == ["dev0", "dev1"]
    assert sender.returncode == 0


@pytest.mark.lab
def test_the_daemon_carries_a_stream_through_a_reload(make_site):
    site = make_site(LINKS)
    lab = site.lab

    def configure(*tables):
        head = f'source.stream = "127.0.0.1:{SENDER}"\ndemand.protocol = "proportional"\n[metrics]\n'
        site.config.write_text(head + "".join(f'[[link]]\nto = "{URL}"\n{each}\n' for each in tables))

    configure('via = "dev0"\nmonthly_cap = "1GB"')
    assert "cannot reach" in site.command("doctor").stdout
    start_receiver(lab, host="[::]")
    assert "an SRTLA receiver answers" in site.command("doctor").stdout
    assert f"srt://127.0.0.1:{SENDER}" in site.command("check").stdout
    daemon = site.daemon()
    with Stream(lab, latency_ms=2000) as stream:
        stream.play(1.5, mbit=2)
        configure('via = "dev1"')
        daemon.send_signal(signal.SIGHUP)
        stream.play(2, mbit=2)
        assert stream.missed(range(stream.sent)) == 0
    assert (links(lab, "state"), status(lab)["protocol"]) == ({"dev1": "up"}, "proportional")
    assert status(lab)["stream"]["fits"]
    assert site.metric("splitter_stream_bytes_total") > 800_000
    daemon.terminate()
    assert daemon.wait() == 0
    used = json.loads((site.root / "state/usage.json").read_text())["links"]["dev0"]
    assert sum(used.values()) > 300_000


@pytest.mark.lab
def test_the_units_commands_carry_a_stream_within_their_filters(make_lab, tmp_path):
    lab, tracers = make_lab(LINKS), {}
    for host, end in ((lab.far, "receive"), (lab.sender, "send")):
        unit = f"splitter-stream-{end}.service"
        settings = dict(pair.split("=", 1) for pair in values(unit, "Environment")[0].split()) | {"TO": URL}
        line = re.sub(r"\$\{?(\w+)\}?", r"{\1}", values(unit, "ExecStart")[0]).format_map(settings)
        command = [need("strace"), "-f", "-o", tmp_path / unit, SPLITTER, *shlex.split(line)[1:]]
        tracers[unit] = host.popen(command)
    lab.far.wait_for_port(9468)
    lab.sender.wait_for_port(9469)
    with Stream(lab, latency_ms=2000) as stream:
        assert stream.missed(stream.play(0.5, mbit=0.5)) == 0
    assert metric(scrape(lab.far, 9468), "splitter_stream_links") == 2
    for unit, tracer in tracers.items():
        os.kill(traced_pid(tracer), signal.SIGTERM)
        assert tracer.wait(30) == 0
        trace = (tmp_path / unit).read_text()
        assert set(re.findall(r"^\d+ +(\w+)\(", trace, re.MULTILINE)) - allowed_calls(unit) == set()
        families = set(re.findall(r"\bsocket\((AF_\w+)", trace))
        assert families <= set(values(unit, "RestrictAddressFamilies")[0].split())


@pytest.mark.lab
def test_a_stream_outlives_a_new_address_and_the_receivers_restart(make_lab):
    lab = make_lab(LINKS)
    receiver = start_receiver(lab)
    start_sender(lab, "--metrics", "127.0.0.1:9464")

    def safe_bitrate():
        return status(lab)["stream"]["safe_bitrate_bytes_per_second"] or 0

    with Stream(lab, latency_ms=2000) as stream:
        stream.play(1, mbit=2)
        lab.links[0].change_address()
        stream.play(1, mbit=2)
        assert stream.missed(range(stream.sent)) == 0
        wait_until(lambda: set(links(lab, "state").values()) == {"up"}, "both links")
        receiver.kill()
        receiver.wait()
        start_receiver(lab)
        wait_until(lambda: stream.missed(stream.play(0.5, mbit=2)) == 0, "the stream to carry on")
        # The figure follows the stream's rate, so the stream must not pause while it is read.
        with ThreadPoolExecutor(1) as pool:
            read = pool.submit(wait_until, lambda: safe_bitrate() > 2 * 125_000, "a safe bitrate", timeout=60)
            while not read.done():
                stream.play(0.2, mbit=2)
            read.result()
    assert status(lab)["stream"]["stream_bytes"] > 500_000


@pytest.mark.lab
def test_the_examples_encrypted_video_arrives_frame_for_frame(make_lab, tmp_path):
    lab, clip, frames = make_lab(LINKS), tmp_path / "clip.ts", 50
    ffmpeg = [need("ffmpeg"), "-nostdin", "-v", "error"]
    subprocess.run([*ffmpeg, "-f", "lavfi", "-i", "testsrc2=d=20", "-c:v", "mpeg2video", clip], check=True)
    checksums = ["-frames:v", str(frames), "-f", "framemd5", "-"]
    passphrase = "a-passphrase-for-the-lab"
    start_receiver(lab)
    listener = f"srt://127.0.0.1:{LISTENER}?mode=listener&passphrase={passphrase}"
    player = lab.far.popen(
        [*ffmpeg, "-analyzeduration", "500000", "-i", listener, *checksums], stdout=subprocess.PIPE, text=True
    )
    wait_for_udp(lab.far, LISTENER)
    path = f"{os.path.dirname(SPLITTER)}:{os.environ['PATH']}"
    lab.sender.popen(
        [EXAMPLE, clip, URL, *lab.vias()], env={"PASSPHRASE": passphrase, "LATENCY_MS": "2000", "PATH": path}
    )
    original = subprocess.check_output([*ffmpeg, "-i", clip, *checksums], text=True)
    played, wanted = (
        [line.split()[-1] for line in text.splitlines() if not line.startswith("#")]
        for text in (player.communicate(timeout=60)[0], original)
    )
    assert len(wanted) == frames
    assert played == wanted


@pytest.mark.lab
def test_the_srt_connection_outlives_the_senders_restart(make_lab):
    lab = make_lab(LINKS)
    start_receiver(lab)
    sender = start_sender(lab)
    # SRT does not give up and call again within this test, so only the first connection can carry on.
    with Stream(lab, latency_ms=2000, options="&peeridletimeo=600000") as stream:
        assert stream.missed(stream.play(1, mbit=1)) == 0
        sender.kill()
        sender.wait()
        start_sender(lab)
        wait_until(lambda: stream.missed(stream.play(0.5, mbit=1)) == 0, "the stream to carry on")


@pytest.mark.lab
def test_srts_fec_rebuilds_packets_that_are_lost_beyond_the_receiver(make_lab):
    lab, lost = make_lab(LINKS), set()

    def passes(packet):
        if len(packet) < 1000 or srt.is_fec(packet) or srt.sequence(packet) % 17:
            return True
        lost.add(srt.sequence(packet))
        return False

    with tap(lab, passes) as port:
        start_receiver(lab, listener=port)
        start_sender(lab)
        with Stream(lab, latency_ms=2000, options="&packetfilter=fec,cols:5,rows:4,arq:never") as stream:
            numbers = stream.play(2, mbit=1)
            # These complete the last rows and columns.
            stream.play(0.5, mbit=1)
            assert stream.missed(numbers) == 0
    assert len(lost) > 10


@pytest.mark.lab
@pytest.mark.parametrize("older", ["sender", "receiver"])
def test_either_end_may_be_the_second_release(make_lab, second_release, older):
    lab = make_lab(LINKS)
    start_receiver(lab, program=second_release if older == "receiver" else SPLITTER)
    start_sender(lab, program=second_release if older == "sender" else SPLITTER)
    with Stream(lab, latency_ms=2000) as stream:
        assert stream.missed(stream.play(1, mbit=1)) == 0
