"""Capacities written as text: a list, a CSV with a column per link, or Mahimahi traces."""

import csv
import io
import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import pairwise

from splitter.common.errors import UsageError
from splitter.simulation.columns import doubts, find_links, is_note, is_summary, label, pick_links
from splitter.simulation.limits import check_amount, check_channels, check_rounds

# Spreadsheets write 12 as 12.0 or 12,00. Three zeros could be thousands, so they are refused.
_WHOLE = re.compile(r"\+?([0-9]{1,30})(?:[.,]0{1,2})?")
_SCIENTIFIC = re.compile(r"[0-9]{1,30}(\.[0-9]{1,30})?[eE]\+?[0-9]{1,2}")
# Any number, with or without a unit, as opposed to a name such as 4G.
_QUANTITY = re.compile(r"[-+]?[.,]?[0-9][0-9.,'\s]*([eE][-+]?[0-9]+|[kMG]?(bit|bps|B)(/s)?|%)?")
# A comment needs a space after its mark, or a row that starts with #N/A would vanish.
_NO_CONTENT = re.compile(r"(#+(\s.*)?|sep=.?)?", re.DOTALL)
_DELIMITERS = "\t;|,"


@dataclass(frozen=True)
class Trace:
    names: list[str] | None
    rows: list[list[int]]
    remarks: list[str] = field(default_factory=list, compare=False)
    """What was left out, and what was kept in doubt."""


def parse_whole(what: str, text: str) -> int:
    digits = text.strip()
    if match := _WHOLE.fullmatch(digits):
        return check_amount(what, int(match[1]))
    if _SCIENTIFIC.fullmatch(digits) and (number := Fraction(digits)).denominator == 1:
        return check_amount(what, number.numerator)
    raise UsageError(f"{what} must be a whole number from 0 up, in plain digits, not {text[:40]!r}")


def parse_csv(text: str, source: str, wanted: Sequence[str] = ()) -> Trace:
    """A row is a round, and a header names the columns. `wanted` picks the links by name or number."""
    header, records = _table(text, source)
    if not records:
        raise UsageError(f"{source} has no capacities: it needs a row of whole numbers for each round")
    # A note may stand beside any round, in a last column that has no heading.
    noted = (len(cells) for _, cells in records if is_note(cells[-1]))
    width = max([len(header or records[0][1]), *noted])
    check_rounds(len(records), width)
    header += [""] * (width - len(header)) if header else []
    cells_by_row = [cells + [""] * (width - len(cells)) for _, cells in records]
    links = pick_links(header, width, wanted, source) if wanted else find_links(header, width, cells_by_row)
    if not links:
        raise UsageError(f"{source} has no column that looks like a link: name the links with --columns")
    others = sorted(set(range(width)) - set(links))
    rows: list[list[int]] = []
    remarks: list[str] = []
    for (line, cells), padded in zip(records, cells_by_row, strict=True):
        if not max(links) < len(cells) <= width:
            raise UsageError(f"{source}, line {line}: expected {width} values, found {len(cells)}")
        if 0 in others and is_summary(padded[0]):
            remarks.append(f"left out line {line}, which is headed {padded[0]!r}")
            continue
        rows.append([_capacity(f"{source}, line {line}", header, index, cells[index]) for index in links])
    if not wanted:
        remarks += doubts(header, others, links, rows)
    return Trace([header[index] for index in links] if header else None, rows, remarks)


def _capacity(place: str, header: list[str], index: int, cell: str) -> int:
    try:
        return parse_whole("a capacity", cell)
    except UsageError as error:
        hint = f"if {label(header, index)} is no link, name the links with --columns"
        raise UsageError(f"{place}: {error}; {hint}") from None


def _table(text: str, source: str) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header, which may be empty, and the records below it."""
    header: list[str] = []
    records: list[tuple[int, list[str]]] = []
    for line, cells in _records(text, source):
        if not records:
            if _is_heading(cells, header):
                header = cells
                continue
            # A single cell above several columns is a title.
            header = [] if len(header) == 1 < len(cells) else header
        records.append((line, cells))
        check_rounds(len(records), check_channels(len(cells)))
    return header, records


def _is_heading(cells: list[str], above: list[str]) -> bool:
    """Only titles may stand above the header, so a first round full of typing errors is not skipped."""
    return len(above) <= 1 and not any(_QUANTITY.fullmatch(cell) for cell in cells)


def _records(text: str, source: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, with their line numbers, trimmed of empty cells at the end."""
    lines = [line for line in text.split("\n") if _has_content(line)]
    # A note may hold any of them, but only the real one is in every row.
    delimiter = max(_DELIMITERS, key=lambda each: sum(each in line for line in lines))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            while cells and not cells[-1]:
                cells.pop()
            numbered_header = len(cells) > 1 and cells[0] == "#"
            if cells and (numbered_header or _has_content(cells[0] or cells[-1])):
                yield reader.line_num, cells
    except csv.Error as error:
        raise UsageError(f"{source}, line {reader.line_num}: {error}") from None


def _has_content(line: str) -> bool:
    return _NO_CONTENT.fullmatch(line.strip()) is None


def parse_mahimahi(text: str, source: str) -> list[int]:
    """The milliseconds, one a line, at which the link can deliver a packet."""
    times: list[int] = []
    for number, line in enumerate(text.split("\n"), 1):
        if not _has_content(line):
            continue
        times.append(parse_whole(f"{source}, line {number}: a time in milliseconds", line))
        if len(times) > 1 and times[-1] < times[-2]:
            raise UsageError(f"{source}, line {number}: times must not decrease")
    if not times or times[-1] == 0:
        raise UsageError(f"{source} is not a Mahimahi trace: it must last at least one millisecond")
    return times


def packets_per_round(links: Sequence[Sequence[int]], round_ms: int) -> list[list[int]]:
    """Rounds for as long as the longest trace lasts. A shorter one repeats, as it does in Mahimahi."""
    rounds = max(1, max(times[-1] for times in links) // round_ms)
    check_rounds(rounds, check_channels(len(links)))
    columns = []
    for times in links:
        so_far = [0]
        for finished in range(1, rounds + 1):
            repeats, into = divmod(finished * round_ms, times[-1])
            so_far.append(repeats * len(times) + bisect_right(times, into))
        columns.append([after - before for before, after in pairwise(so_far)])
    return [list(row) for row in zip(*columns, strict=True)]
