import hashlib

import pytest
from multidict import CIMultiDict
from yarl import URL

from splitter.get.http.headers import Version, content_range, file_digests, offered_name, url_name
from splitter.web.message import Reply


def reply(headers):
    return Reply(206, "", CIMultiDict(headers), "")


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ('filename="a;b.txt"; size=3', "a;b.txt"),
        ("filename=plain; filename*=UTF-8''%E2%82%AC%20rates", "€ rates"),
        ("filename*=iso-8859-1'en'%A3", "£"),
        ('filename="a\\"b"', 'a"b'),
        ('filename="../../etc/passwd"', "passwd"),
        ('filename="..\\\\..\\\\boot.ini"', "boot.ini"),
        ("filename*=UTF-8''%2e%2e%2f%2e%2e", ""),
        ("filename*=UTF-8''a%0Ab", ""),
        ("filename=.bashrc", ""),
        (f"filename={'x' * 256}", ""),
        ("filename*0*=x; filename*=y", ""),
    ],
)
def test_the_name_that_a_server_offers(given, name):
    assert offered_name(reply({"Content-Disposition": f"attachment; {given}"})) == name


@pytest.mark.parametrize(
    ("path", "name"),
    [("/a/b%20c?d", "b c"), ("/", "index.html"), ("/..%2Fx", "x"), ("/%2e%2e", "index.html")],
)
def test_the_name_in_a_url(path, name):
    assert url_name(URL(f"http://host{path}", encoded=True)) == name


@pytest.mark.parametrize(
    "text", ["bytes 0-9/*", "bytes 5-4/9", "bytes 0-9/9", "bytes 0-8/20", "items 0-9/20", ""]
)
def test_a_range_that_contradicts_itself_is_none(text):
    assert content_range(reply({"Content-Range": "bytes 0-9/20", "Content-Length": "10"})) == (0, 10, 20)
    assert content_range(reply({"Content-Range": text, "Content-Length": "10"})) is None


@pytest.mark.parametrize(("second", "valid"), [("00", False), ("01", True)])
def test_a_date_is_a_validator_once_its_second_is_over(second, valid):
    date = "Fri, 01 Jan 2021 00:00:{} GMT".format
    assert bool(Version.of(reply({"Last-Modified": date("00"), "Date": date(second)}), 1).validator) == valid


def test_a_digest_of_the_body_counts_only_if_that_is_the_whole_file():
    md5 = "1B2M2Y8AsgTpgAmY7PhCfg=="
    head = reply([("Content-MD5", md5), ("X-Goog-Hash", "crc32c=AAAAAA=="), ("X-Goog-Hash", f"md5={md5}")])
    assert [each[:2] for each in file_digests(head, whole=False)] == [("md5", hashlib.md5().digest())]
    assert len(file_digests(head, whole=True)) == 2
