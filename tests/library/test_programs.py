"""The program in docs/library.md, and the examples."""

import contextlib
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import anyio
import pytest

import splitter
from tests.files.trees import contents
from tests.lab import Path as LinkPath
from tests.library.ends import TOKEN, target
from tests.programs import SPLITTER, need

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/library.md").read_text()


def block(language):
    return re.search(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)[1]


@pytest.mark.lab
@pytest.mark.slow
def test_the_pages_program_runs_from_a_wheel_and_passes_strict_mypy(make_lab, tmp_path):
    subprocess.run([need("uv"), "build", "-q", "--wheel", "-o", tmp_path, ROOT], check=True, timeout=120)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site := tmp_path / "site")
    (home := tmp_path / "home").mkdir()
    (home / "first.py").write_text(block("python"))
    host, there = make_lab([LinkPath(10)]).far, {"cwd": home, "env": {"PYTHONPATH": str(site)}}

    def python(*words):
        done = host.run([sys.executable, *words], check=False, **there)
        assert (done.returncode, done.stderr) == (0, ""), done.stdout
        return done.stdout

    assert python("-c", "import splitter; print(splitter.__file__)").startswith(str(site))
    receiver = block("sh").splitlines()[0].removesuffix(" &").split()[1:]
    host.wait_for_port(7447, host.popen([SPLITTER, *receiver], stderr=subprocess.DEVNULL, **there))
    assert python("-W", "error", "first.py") == block("text")
    assert python("-m", "mypy", "--strict", "--cache-dir", os.devnull, "first.py").startswith("Success")


def test_the_page_has_every_name_of_the_library():
    homes = {name: getattr(getattr(splitter, name), "__module__", "") for name in splitter.__all__}
    names = [name for name, home in homes.items() if home.startswith(("splitter.library", "splitter.common"))]
    assert len(names) == 12
    assert [name for name in names if f"`{name}" not in PAGE or not getattr(splitter, name).__doc__] == []


def example(name, *words):
    return [sys.executable, "-Werror", ROOT / "examples" / name, *map(str, words)]


def test_frames_are_uploaded_as_they_are_made(url, inbox):
    subprocess.run(example("upload_frames.py", url, "--frames", 12), check=True, timeout=60)
    assert sorted(contents(inbox)) == [f"frames/{number:06}.jpg" for number in range(12)]


@pytest.mark.anyio
async def test_a_stream_finds_the_rate_that_the_links_allow(url, tmp_path, monkeypatch):
    async def swallow(connection):
        with contextlib.suppress(anyio.BrokenResourceError):
            async for _ in connection:
                pass

    (config := tmp_path / "config").write_text(
        f'[[link]]\nto = "{url}"\nlimit = "2Mbit"\ntoken_file = "token"'
    )
    (tmp_path / "token").write_text(TOKEN)
    # With a token of its own, the example would not look for a config.
    monkeypatch.delenv("SPLITTER_TOKEN")
    monkeypatch.setenv("SPLITTER_CONFIG", str(config))
    rates = []
    async with (
        target(swallow) as (host, port),
        await anyio.open_process(example("follow_rate.py", url, host, port), stderr=None) as process,
    ):
        try:
            async for lines in process.stdout:
                rates += map(float, re.findall(rb"([\d.]+) Mbit/s", lines))
                if rates[-1] < max(rates) and max(rates) > 1.5:
                    break
        finally:
            process.kill()
    assert rates[0] < 1.5 < max(rates)
    assert rates[-1] < 2.2
