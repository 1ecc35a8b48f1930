import json
import subprocess

import pytest

from tests.command import only_line, splitter
from tests.lab import Path, scrape, wait_until
from tests.live.rig import LISTENER, QUIET, SENDER, Stream, start_receiver, start_sender, wait_for_udp
from tests.programs import need

LINKS = [Path(mbit=10), Path(mbit=10)]


@pytest.mark.parametrize("url", ["srt://127.0.0.1:5000", "srtla://127.0.0.1:5000?passphrase=hidden-words"])
def test_an_encoders_url_is_refused_without_being_quoted(url):
    line = only_line(splitter("stream", "send", "--listen", "127.0.0.1:0", "--to", url), 2)
    assert line == "splitter: --to: write srtla://HOST:PORT, and give SRT's own options to the encoder"


@pytest.mark.lab
def test_a_stream_outlives_a_new_address_and_the_receivers_restart(make_lab):
    lab = make_lab(LINKS)
    receiver = start_receiver(lab)
    start_sender(lab, "--metrics", "127.0.0.1:9464")

    def status():
        return json.loads(scrape(lab.sender, 9464, "/status"))

    with Stream(lab, latency_ms=2000) as stream:
        stream.play(1, mbit=2)
        lab.links[0].change_address()
        stream.play(1, mbit=2)
        assert stream.missed(range(stream.sent)) == 0
        wait_until(lambda: [link["state"] for link in status()["links"]] == ["up", "up"], "both links")
        receiver.kill()
        receiver.wait()
        start_receiver(lab)
        wait_until(lambda: stream.missed(stream.play(0.5, mbit=2)) == 0, "the stream to carry on")
    assert status()["stream"]["stream_bytes"] > 500_000


@pytest.mark.lab
def test_encrypted_video_arrives_frame_for_frame(make_lab, tmp_path):
    lab, clip, frames = make_lab(LINKS), tmp_path / "clip.ts", 50
    ffmpeg = [need("ffmpeg"), "-nostdin", "-v", "error"]
    subprocess.run([*ffmpeg, "-f", "lavfi", "-i", "testsrc2=d=2", "-c:v", "mpeg2video", clip], check=True)
    checksums = ["-frames:v", str(frames), "-f", "framemd5", "-"]
    options = "latency=2000000&passphrase=a-passphrase-for-the-lab"
    start_receiver(lab)
    listener = f"srt://127.0.0.1:{LISTENER}?mode=listener&{options}"
    player = lab.far.popen(
        [*ffmpeg, "-analyzeduration", "500000", "-i", listener, *checksums], stdout=subprocess.PIPE, text=True
    )
    wait_for_udp(lab.far, LISTENER)
    start_sender(lab)
    caller = f"srt://127.0.0.1:{SENDER}?{options}&connect_timeout=20000"
    lab.sender.popen(
        [*ffmpeg, "-re", "-stream_loop", "-1", "-i", clip, "-c", "copy", "-f", "mpegts", caller], **QUIET
    )
    original = subprocess.check_output([*ffmpeg, "-i", clip, *checksums], text=True)
    played, wanted = (
        [line.split()[-1] for line in text.splitlines() if not line.startswith("#")]
        for text in (player.communicate(timeout=60)[0], original)
    )
    assert len(wanted) == frames
    assert played == wanted
