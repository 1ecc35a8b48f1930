import itertools
from dataclasses import replace

import pytest
from yarl import URL

from splitter.links.auto import expand_auto
from splitter.links.placement import place
from splitter.links.register import Known
from splitter.links.spec import LinkSpec
from splitter.net.devices import Device, Marks

INDEXES = itertools.count(2)


def plugged(name, **marks):
    """A new kernel device."""
    index = next(INDEXES)
    return Device(name, index, Marks(instance=str(index), **marks))


def link(via, **terms):
    return LinkSpec(via, URL("tcp://far"), via, **terms)


AUTO, METERED = link("auto"), link("wwan0", monthly_cap=100, priority=2)


def links(known, specs, *devices):
    names = [each.name for each in devices]
    placed = place(specs, known, devices, names, lambda moved: expand_auto(moved, names))
    return {each.via: each for each in placed.links}


@pytest.mark.parametrize("other", [AUTO, link("wwan1")])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"usb": "1:a", "mac": "m"}, {"usb": "1:b", "mac": "m"}),
        ({"usb": "1:a", "mac": "m"}, {"usb": "1:a", "mac": "n"}),
        ({"usb": "1:a", "mac": "m", "port": "1-1"}, {"usb": "1:a", "mac": "m", "port": "1-2"}),
        ({"port": "1-1"}, {"port": "1-2"}),
    ],
)
def test_cap_priority_and_account_follow_a_swap(other, ours, theirs):
    known = Known()
    links(known, [METERED, other], plugged("wwan0", **ours), plugged("wwan1", **theirs))
    after = links(known, [METERED, other], plugged("wwan1", **ours), plugged("wwan0", **theirs))
    assert {
        via: (each.name, each.monthly_cap, each.priority, each.place.account) for via, each in after.items()
    } == {
        "wwan1": ("wwan1", 100, 2, "wwan0"),
        "wwan0": ("wwan0", None, 1, "wwan1"),
    }


def test_twins_that_nothing_tells_apart_both_get_the_cap():
    known = Known()
    for _ in range(2):
        after = links(known, [METERED, link("wwan1")], plugged("wwan0", mac="m"), plugged("wwan1", mac="m"))
    assert ["wwan0" in known.suspects(each.place.uplink) for each in after.values()] == [True, True]


def test_a_twin_that_was_taken_for_the_metered_modem_does_not_free_it():
    known = Known()
    links(known, [METERED, AUTO], plugged("wwan0", usb="1:a", port="1-1"))
    links(known, [METERED, AUTO], twin := plugged("wwan0", usb="1:a", port="1-2"))
    after = links(known, [METERED, AUTO], twin, plugged("wwan1", usb="1:a", port="1-1"))
    assert known.suspects(after["wwan1"].place.uplink) == ["wwan0"]


@pytest.mark.parametrize(
    ("stranger", "doubted"),
    [
        ({"mac": "n"}, True),
        ({"mac": "n", "port": "1-2"}, True),
        ({"usb": "1:b", "port": "1-1"}, False),
        ({"mac": "n", "port": "0000:03:00.0"}, False),
    ],
)
def test_a_stranger_is_in_doubt_unless_it_is_surely_another(stranger, doubted):
    known = Known()
    links(known, [METERED, AUTO], plugged("wwan0", usb="1:a", mac="m", port="1-1"))
    new = links(known, [METERED, AUTO], plugged("usb7", **stranger))["usb7"]
    assert (known.suspects("usb7"), new.priority) == ((["wwan0"], 2) if doubted else ([], 1))


def test_seeing_both_at_once_ends_the_doubt():
    known = Known()
    links(known, [METERED, AUTO], plugged("wwan0", mac="m"))
    links(known, [METERED, AUTO], stranger := plugged("usb7", mac="n"))
    assert known.accounts("wwan0") == {"wwan0", "usb7"}
    links(known, [METERED, AUTO], stranger, plugged("wwan0", mac="m"))
    assert known.accounts("wwan0") == {"wwan0"}


def test_a_stranger_is_not_used_unless_a_link_asks_for_it():
    known = Known()
    links(known, [METERED], plugged("wwan0", mac="m"))
    (waiting,) = links(known, [METERED], plugged("usb7", mac="n"))
    assert (waiting, waiting.ifindex) == ("wwan0", 0)


def test_an_identity_that_two_devices_share_picks_neither():
    twins = [plugged(f"wwan{number}", usb="1:a", port=f"1-{number}") for number in range(2)]
    (waiting,) = links(Known(), [link("usb:1:a", monthly_cap=100)], *twins)
    assert (waiting, waiting.ifindex) == ("usb:1:a", 0)


def test_a_cap_that_is_given_after_a_swap_means_the_present_name():
    known = Known()
    links(known, [AUTO], plugged("wwan0", mac="m"), plugged("wwan1", mac="n"))
    after = links(known, [METERED], plugged("wwan1", mac="m"), plugged("wwan0", mac="n"))
    assert after["wwan0"].place.uplink == "wwan1"


@pytest.mark.parametrize(
    ("addresses", "placed"), [(("10.0.0.2", "fd00::2"), True), (("10.0.0.2", "10.0.1.2"), False)]
)
def test_an_address_stands_for_its_device_only_if_it_is_alone_there(addresses, placed):
    (found,) = links(Known(), [link("10.0.0.2")], replace(plugged("eth0"), addresses=addresses)).values()
    assert (found.place is not None) == placed
