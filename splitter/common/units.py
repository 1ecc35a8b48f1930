"""Rates, sizes and durations as people write them.

Bits and bytes differ by a factor of eight, so a spelling that could mean either is refused, never guessed.
"""

import re

from splitter.common.errors import UsageError

# Far beyond any link or disk, and small enough that sums of them stay exact in a float.
MAX_QUANTITY = 1e15

_QUANTITY = re.compile(r"(?P<number>[0-9]{1,20}(?:\.[0-9]{0,20})?|\.[0-9]{1,20})\s*(?P<unit>[A-Za-z/ ]*)")
_DATA_UNIT = re.compile(
    r"(?P<prefix>(?:[kmgt]i?|kilo|mega|giga|tera)?)(?P<base>bits?|bytes?|b|)(?P<per>ps|/s|/sec|/second|)",
    re.IGNORECASE,
)
_SECONDS = {
    **dict.fromkeys(["ms", "msec", "millisecond", "milliseconds"], 0.001),
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["m", "min", "mins", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hour", "hours"], 3600.0),
    **dict.fromkeys(["d", "day", "days"], 86400.0),
}


def parse_rate(text: str) -> float:
    """Bytes a second, from `40Mbit`, `40 Mbps` or `5MB/s`."""
    number, unit = _split(text)
    match = _DATA_UNIT.fullmatch(unit)
    if not number or match is None:
        raise UsageError(f"{text!r} is not a rate: write it like 40Mbit or 5MB/s")
    bits = _means_bits(match)
    if bits is None:
        prefix = _symbol(match["prefix"] or "M")
        raise UsageError(
            f"the rate {text!r} is ambiguous: write {number}{prefix}bit for bits a second "
            f"or {number}{prefix}B/s for bytes a second"
        )
    return _in_range(float(number) * _multiplier(match["prefix"]) / (8 if bits else 1), text, "byte a second")


def parse_demand(text: str) -> float | None:
    """A rate, or None for `max`."""
    if text.strip().lower() == "max":
        return None
    if not _split(text)[0]:
        raise UsageError(f"{text!r} is not a rate: write it like 40Mbit or 5MB/s, or write max")
    return parse_rate(text)


def parse_size(text: str) -> int:
    """Bytes, from `20GB` or `1.5 GiB`."""
    number, unit = _split(text)
    match = _DATA_UNIT.fullmatch(unit)
    if not number or match is None or match["per"]:
        raise UsageError(f"{text!r} is not a size: write it like 20GB or 1.5GiB")
    bits = _means_bits(match)
    if bits is None:
        letter = (match["prefix"] or "M")[0]
        raise UsageError(
            f"the size {text!r} is ambiguous: write {number}{_symbol(letter)}B for powers of 1000, "
            f"{number}{_symbol(letter + 'i')}B for powers of 1024 or {number}B for bytes"
        )
    return round(_in_range(float(number) * _multiplier(match["prefix"]) / (8 if bits else 1), text, "byte"))


def parse_duration(text: str) -> float:
    """Seconds, from `10ms`, `30s`, `5min`, `2h` or `7d`."""
    number, unit = _split(text)
    if number and not unit:
        raise UsageError(f"the duration {text!r} is ambiguous: write {number}ms, {number}s or {number}min")
    if not number or unit.lower() not in _SECONDS:
        raise UsageError(f"{text!r} is not a duration: write it like 10ms, 30s, 5min, 2h or 7d")
    return float(number) * _SECONDS[unit.lower()]


def format_rate(bytes_per_second: float) -> str:
    return _scaled(bytes_per_second * 8, "bit/s")


def format_size(size: float) -> str:
    return _scaled(size, "B")


def _split(text: str) -> tuple[str, str]:
    match = _QUANTITY.fullmatch(text.strip())
    return (match["number"], match["unit"].replace(" ", "")) if match else ("", "")


def _means_bits(unit: re.Match[str]) -> bool | None:
    """Whether the unit counts bits rather than bytes, or None if the spelling does not say."""
    prefix, base, per = unit["prefix"], unit["base"], unit["per"]
    if len(base) > 1:
        return base.lower().startswith("bit")
    if base == "B":
        # In an all-capitals MBPS, the B may mean bits or bytes.
        return None if per == "PS" else False
    if base == "b" and (per == "ps" or (per and prefix[:1].isupper())):
        return True
    return None


def _multiplier(prefix: str) -> int:
    if not prefix:
        return 1
    step = 1024 if len(prefix) == 2 else 1000
    return int(step ** ("kmgt".index(prefix[0].lower()) + 1))


def _symbol(prefix: str) -> str:
    letter = prefix[0].upper()
    return letter + "i" if len(prefix) == 2 else letter.replace("K", "k")


def _in_range(value: float, text: str, unit: str) -> float:
    if value < 1:
        raise UsageError(f"{text!r} is too small: the least is one {unit}")
    if value > MAX_QUANTITY:
        raise UsageError(f"{text!r} is too large: the most is 10^15 times one {unit}")
    return value


def _scaled(value: float, unit: str) -> str:
    if value < 999.5:
        return f"{value:.0f} {unit}"
    for prefix in "kMGTP":
        value /= 1000
        if value < 999.5 or prefix == "P":
            break
    decimals = 2 if value < 9.995 else 1 if value < 99.95 else 0
    return f"{value:.{decimals}f} {prefix}{unit}"
