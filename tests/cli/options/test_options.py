import click
import pytest

from splitter.cli.options.links import link_options, wait_option
from splitter.cli.options.shared import policy_options
from splitter.common.errors import UsageError

THREE = ["--to", "tcp://box", "--via", "127.0.0.1", "--via", "127.0.0.2", "--via", "127.0.0.3"]


@click.command()
@link_options
@policy_options
@wait_option
def command(far_end, **given):
    return given | vars(far_end)


def parse(*arguments):
    return command(list(map(str, arguments)), standalone_mode=False)


@pytest.mark.parametrize(
    ("values", "limits"),
    [
        ([], [None, None, None]),
        (["1kB/s"], [1000, 1000, 1000]),
        (["1kB/s", "-", "3kB/s"], [1000, None, 3000]),
        (["127.0.0.2=2kB/s"], [None, 2000, None]),
        (["127.0.0.2=2kB/s", "1kB/s"], [1000, 2000, 1000]),
    ],
)
def test_a_value_goes_to_all_links_or_by_position_or_by_name(values, limits):
    links = parse(*THREE, *(f"--limit={each}" for each in values))["links"]
    assert [link.limit for link in links] == limits


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--limit=1Mbit", "--limit=2Mbit"], "--limit: 2 values do not match"),
        (["--priority=lte=2"], "--priority: no link is named 'lte': the links are 127.0.0.1, 127.0.0.2"),
        (["--monthly-cap=20"], "--monthly-cap: the size '20' is ambiguous"),
        (["--total=max"], "--total: 'max' is not a rate"),
        (["--header=Bearer hunter2"], "--header: write a header as 'Name: value'$"),
        ([f"--ca-file={__file__}"], "--ca-file: no link is encrypted"),
        (["--via=nosuch0"], "--via: .*nosuch0.*--wait"),
    ],
)
def test_an_error_starts_with_its_flag(arguments, message):
    with pytest.raises(UsageError, match=f"^{message}"):
        parse(*THREE, *arguments)


def test_wait_allows_a_device_that_is_not_there_yet():
    assert parse(*THREE)["patience"] == 15
    assert parse(*THREE, "--via=nosuch0", "--wait")["patience"] is None


def test_secret_headers_and_passwords_come_from_files(tmp_path):
    (tmp_path / "headers").write_text("X-Key: a:b\r\n\r\nX-Other: c\r\n", encoding="utf-8-sig")
    (tmp_path / "login").write_text("ada:hunter2\n")
    (link,) = parse(
        "--to=https://box/", f"--header=@{tmp_path}/headers", "--basic-auth-file", tmp_path / "login"
    )["links"]
    assert link.headers == (("X-Key", "a:b"), ("X-Other", "c"))
    assert link.basic_auth == ("ada", "hunter2")


def test_a_form_implies_post_and_a_part_size_is_bytes():
    (form,) = parse("--to=https://box/upload", "--form-field=file")["links"]
    assert (form.method, form.form_field) == ("POST", "file")
    assert parse("--to=tus+https://box/files/", "--part-size=16MiB")["links"][0].part_size == 16 << 20
    with pytest.raises(UsageError, match=r"^--part-size: S3 takes parts of 5MiB to 5GiB"):
        parse("--to=s3://pail/", "--part-size=1MiB")


def test_under_auto_a_device_with_a_value_of_its_own_gets_the_others_too():
    given = "--limit", "1kB/s", "--priority", "wwan0=2", "--wait"
    links = parse("--to", "tcp://box", "--via", "auto", *given)["links"]
    assert [(each.via, each.limit, each.priority) for each in links] == [
        ("auto", 1000, 1),
        ("wwan0", 1000, 2),
    ]
