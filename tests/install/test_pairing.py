import textwrap
from dataclasses import replace

import pytest

from splitter.common.errors import UsageError
from splitter.install.pairing import Pairing, decode, encode
from splitter.install.receiver import parse_host
from splitter.net.certificate import make_certificate, to_der

PAIRING = Pairing(
    "backup.example.org", 7447, "a-secret-token", to_der(make_certificate("backup.example.org")[0])
)
CODE = encode(PAIRING)


@pytest.mark.parametrize(
    "pasted",
    [
        f"{CODE}\r\n".encode("utf-8-sig"),
        f"{CODE}\r\n".encode("utf-16"),
        f"Here it is: “{CODE}”.\nBye".encode(),
        f"{CODE}\nuser@far:~$".encode(),
        "\n> ".join(textwrap.wrap(CODE, 72)).encode(),
    ],
    ids=["marked", "utf-16", "in a sentence", "with the next prompt", "wrapped in a reply"],
)
def test_a_code_survives_its_way_to_the_sender(pasted):
    assert decode(pasted) == PAIRING


def test_every_cut_is_called_one():
    for length in range(len("splitter1-"), len(CODE)):
        with pytest.raises(UsageError, match="cut off"):
            decode(CODE[:length].encode())


def test_every_mistyped_character_is_refused_without_quoting_the_code():
    # The last character has bits to spare.
    for at in range(len(CODE) - 1):
        with pytest.raises(UsageError, match="pairing code") as refusal:
            decode((CODE[:at] + ("B" if CODE[at] == "A" else "A") + CODE[at + 1 :]).encode())
        assert CODE[20:30] not in str(refusal.value)


@pytest.mark.parametrize(
    ("pasted", "reason"),
    [
        ("", "no pairing code"),
        (CODE[20:], "no pairing code"),
        (CODE.replace("splitter1-", "splitter2-"), "version 2: upgrade"),
        (encode(replace(PAIRING, host="other.example.org")), "damaged"),
        (encode(replace(PAIRING, certificate=b"none")), "damaged"),
        (encode(replace(PAIRING, token="two\nlines")), "damaged"),
    ],
    ids=range(6),
)
def test_what_is_no_code_is_refused(pasted, reason):
    with pytest.raises(UsageError, match=reason):
        decode(pasted.encode())


@pytest.mark.parametrize(
    ("typed", "url"),
    [
        ("Backup.Example.org.", "tls://backup.example.org:1"),
        ("straße.example", "tls://xn--strae-oqa.example:1"),
        ("[2001:DB8:0::1]", "tls://[2001:db8::1]:1"),
    ],
)
def test_a_host_is_paired_as_its_certificate_names_it(typed, url):
    host = parse_host(typed)
    assert decode(encode(Pairing(host, 1, "token", to_der(make_certificate(host)[0]))).encode()).url == url


@pytest.mark.parametrize("typed", ["", "0.0.0.0", "far:7447", "tls://far", "a b", "fe80::1%eth0", "a." * 130])
def test_what_no_sender_could_reach_is_no_host(typed):
    with pytest.raises(UsageError):
        parse_host(typed)
