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


def test_a_flag_that_would_be_ignored_is_refused():
    line = only_line(splitter("doctor", "--ca-file=ca.pem"), 2)
    assert line == "splitter: --ca-file is about a far end: name one with --to"


def test_the_doctor_and_probe_lay_flags_over_a_config(tmp_path):
    config = tmp_path / "links.toml"
    with receiving(tmp_path / "inbox") as receiver:
        config.write_text(f'demand.rate = "1Mbit"\n[[link]]\nto = "{receiver.url}"\n')
        report, probe = (
            splitter(each, "--config", config, "--via=127.0.0.2") for each in ("doctor", "probe")
        )
    assert (report.returncode, "link 127.0.0.2" in report.stdout) == (0, True)
    assert "1.00 Mbit/s fits" in probe.stdout and "127.0.0.2" in probe.stdout
