import pytest

from tests.command import only_line, receiving, splitter


def test_a_config_with_only_links_is_enough(tmp_path):
    config = tmp_path / "links.toml"
    with receiving(tmp_path / "inbox") as receiver:
        config.write_text(f'[[link]]\nto = "{receiver.url}"\n')
        report = splitter("doctor", "--config", config)
        receiver.terminate()
        assert "warning" not in receiver.stderr.read()
    assert (report.returncode, "the receiver asks for none" in report.stdout) == (0, True)
    config.write_text('[[link]]\nto = "127.0.0.1"\n')
    assert f"{config}: link[1].to: " in only_line(splitter("doctor", "--config", config), 2)


@pytest.mark.parametrize(
    ("arguments", "line"),
    [
        (
            ["--config=splitter.toml", "--to=tcp://127.0.0.1"],
            "--config describes the links already: leave out --to",
        ),
        (["--ca-file=ca.pem"], "--ca-file is about a far end: name one with --to"),
    ],
)
def test_flags_that_would_be_ignored_are_refused(arguments, line):
    assert only_line(splitter("doctor", *arguments), 2) == f"splitter: {line}"
