"""Putting each link on its uplink, whatever that is called now. No I/O.

A link with a cap or a priority stays with the uplink that its `via` meant at first. Any other link takes the
device that has the name now.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace

from splitter.common.address import is_address
from splitter.links.auto import has_auto
from splitter.links.identity import add_uplink, recognise
from splitter.links.register import Cap, Known
from splitter.links.spec import LinkSpec, Place
from splitter.net.devices import IDENTITY, Device, Marks, PinnedName
from splitter.net.dial import AUTO

LOOPBACK = "lo"


@dataclass
class Placement:
    present: dict[str, Device] = field(default_factory=dict)
    links: list[LinkSpec] = field(default_factory=list)
    caps: dict[str, Cap] = field(default_factory=dict)
    """Those that the links give, as in `Known`. They include the caps of uplinks that are missing."""
    renamed: dict[str, str] = field(default_factory=dict)
    """For each `via` that no longer names its uplink, the present name."""


def place(
    specs: Sequence[LinkSpec],
    known: Known,
    devices: Sequence[Device],
    ways_out: Collection[str],
    expand: Callable[[list[LinkSpec]], list[LinkSpec]],
) -> Placement:
    """Updates `known`. `ways_out` names the devices that have one, and `expand` replaces automatic links."""
    vias = list(dict.fromkeys(spec.via for spec in specs if spec.via and devices and _names_device(spec.via)))
    called = {via: device for via in vias if (device := _called(via, devices))}
    result = Placement(
        recognise(known.uplinks, devices, {*ways_out, *(each.name for each in called.values())})
    )
    keys = {device: key for key, device in result.present.items()}
    meant, priorities = {}, {}
    for spec in specs:
        if spec.via in vias and (spec.monthly_cap is not None or spec.priority != 1):
            if spec.via not in known.named:
                known.named[spec.via] = (
                    keys[called[spec.via]]
                    if spec.via in called
                    else _missing(spec.via, known, result.present)
                )
            meant[spec.via] = key = known.named[spec.via]
            known.uplinks[key].metered, priorities[key] = True, spec.priority
            _note_cap(result.caps, key, spec)

    chosen = {via: result.present[key] for via, key in meant.items() if key in result.present}
    for via, device in called.items():
        if device not in chosen.values() and (via not in meant or meant[via] in known.suspects(keys[device])):
            chosen.setdefault(via, device)
    # Links that have lost their devices get those that the others have left, as after a swap.
    spare = [device for device in called.values() if device not in chosen.values()]
    displaced = [via for via in vias if via not in {*chosen, *meant} and not IDENTITY.fullmatch(via)]
    chosen |= zip(displaced, spare, strict=False)
    if not has_auto(specs):
        chosen |= {
            via: each for via, each in called.items() if via not in chosen and each not in chosen.values()
        }
    result.renamed = {via: device.name for via, device in chosen.items() if device != called.get(via)}

    for spec in expand(list(_moved(specs, chosen, called))):
        device = _called(spec.via, devices) if spec.via else None
        if device in keys:
            uplink = known.uplinks[key := keys[device]]
            uplink.metered |= spec.monthly_cap is not None and not uplink.may_be
            priority = max([spec.priority, *(priorities.get(each, 1) for each in uplink.may_be)])
            via_now = PinnedName(device.name, device.index) if spec.via == device.name else spec.via
            spec = replace(spec, via=via_now, priority=priority, place=_place(spec, key, device.index, known))
        elif devices and spec.via and _names_device(spec.via):
            if spec.via not in vias and any(
                spec.name in known.uplinks[each].accounts for each in result.present
            ):
                continue  # `auto` remembers a name that its uplink no longer has
            missing = _place(spec, meant[spec.via], 0, known) if spec.via in meant else None
            spec = replace(spec, via=PinnedName(spec.via), place=missing)
        _note_cap(result.caps, spec.place.uplink if spec.place else spec.name, spec)
        result.links.append(spec)
    return result


def _moved(
    specs: Sequence[LinkSpec], chosen: dict[str, Device], called: dict[str, Device]
) -> Iterator[LinkSpec]:
    """Leaves out a link whose uplink is missing while its name belongs to another link's."""
    for spec in specs:
        if spec.via in chosen:
            now = chosen[spec.via].name
            named_after_it = spec.name == spec.via and not IDENTITY.fullmatch(spec.via)
            yield replace(spec, via=now, name=now if named_after_it else spec.name)
        elif spec.via not in called:
            yield spec


def _names_device(via: str) -> bool:
    return via not in (AUTO, LOOPBACK) and not is_address(via)


def _called(via: str, devices: Sequence[Device]) -> Device | None:
    """Several addresses on one device may lead to several providers, so none stands for the device."""
    found = [
        each
        for each in devices
        if via in (each.name, *each.marks.identities)
        or [via] == [address for address in each.addresses if (":" in address) == (":" in via)]
    ]
    return found[0] if len(found) == 1 else None


def _missing(via: str, known: Known, present: Collection[str]) -> str:
    for key, uplink in reversed(known.uplinks.items()):
        if key not in present and via in (uplink.device, *uplink.marks.identities):
            return key
    return add_uplink(known.uplinks, via, Marks())


def _place(spec: LinkSpec, key: str, index: int, known: Known) -> Place:
    """Bytes stand under the link's name where they can, because that is where earlier releases count."""
    if not any(spec.name in each.accounts for each in known.uplinks.values()):
        known.uplinks[key].accounts.append(spec.name)
    return Place(key, spec.name if spec.name in known.uplinks[key].accounts else key, index)


def _note_cap(caps: dict[str, Cap], key: str, spec: LinkSpec) -> None:
    if spec.monthly_cap is not None and (key not in caps or spec.monthly_cap < caps[key].size):
        caps[key] = Cap(spec.monthly_cap, spec.billing_day)
