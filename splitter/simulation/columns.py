"""Which columns of a spreadsheet are links, and which hold the time, a total or notes."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

from splitter.common.errors import UsageError

_UNIT = r"( ?[(\[].*[)\]]|[ _](m?s|sec|min|h|utc|[kmg]?(bit|bps|b)(/s)?))?"
_CLOCK = (
    r"(rounds?|steps?|t|time(stamp)?|date([ _]?time)?|epoch|elapsed|(milli)?seconds?|secs?|ms|minutes?|hours?"
    r"|(week)?days?|weeks?|months?|years?|time of day|index|idx|id|row|samples?|no\.?|nr\.?|#|unnamed: \d+)"
)
_SUMMARY = r"((grand |sub)?totals?|sum|all links|combined|average|avg|mean|median|min(imum)?|max(imum)?)"
_OTHER = r"(demand|notes?|comments?|remarks?|description|total[ _].*|.*[ _]total)"
_NO_LINK = re.compile(f"({_CLOCK}|{_SUMMARY}|{_OTHER}){_UNIT}", re.IGNORECASE)
_SUMMARY_ROW = re.compile(f"{_SUMMARY}:?", re.IGNORECASE)
# A figure, or what a spreadsheet shows in place of one.
_FIGURE = re.compile(r"[-+.,]?[0-9]|#[A-Z]|(n/?a|nan|null)$", re.IGNORECASE)
# With fewer rows than this, a column may look like a clock or a total by chance.
TELLING_ROWS = 4


def is_note(cell: str) -> bool:
    return any(each.isalpha() for each in cell) and not _FIGURE.match(cell)


def is_summary(cell: str) -> bool:
    return _SUMMARY_ROW.fullmatch(cell) is not None


def label(header: Sequence[str], index: int) -> str:
    return f"the column {header[index]!r}" if header and header[index] else f"column {index + 1}"


def find_links(header: Sequence[str], width: int, rows: Sequence[Sequence[str]]) -> list[int]:
    """Every column but those whose heading says otherwise, and those that hold only words."""

    def is_link(index: int) -> bool:
        # Spreadsheets and pandas leave the heading of the row numbers empty.
        if header and width > 1 and (_NO_LINK.fullmatch(header[index]) or (index, header[0]) == (0, "")):
            return False
        filled = [row[index] for row in rows if row[index]]
        return not filled or not all(map(is_note, filled))

    return list(filter(is_link, range(width)))


def pick_links(header: Sequence[str], width: int, wanted: Sequence[str], source: str) -> list[int]:
    known = {str(index + 1): index for index in range(width)}
    known |= {name: index for index, name in enumerate(header) if name}
    for name in wanted:
        if name not in known:
            names = "".join(f"{each!r}, " for each in header if each)
            raise UsageError(f"--columns: {source} has no column {name!r}: choose from {names}1 to {width}")
    return [known[name] for name in wanted]


def doubts(
    header: Sequence[str], others: Sequence[int], links: Sequence[int], rows: Sequence[Sequence[int]]
) -> Iterator[str]:
    """Headings come in any language, so a column that only behaves like a clock or a total is named too."""
    for index in others:
        yield f"left out {label(header, index)}, which does not look like a link"
    if len(rows) < TELLING_ROWS or len(links) < 2:
        return
    totals = [sum(row) for row in rows]
    for index, values in zip(links, zip(*rows, strict=True), strict=True):
        steps = {after - before for before, after in pairwise(values)}
        if len(steps) == 1 and min(steps) > 0:
            yield f"took {label(header, index)} for a link, though it counts up like a clock"
        elif len(links) > 2 and steps != {0} and [2 * value for value in values] == totals:
            yield f"took {label(header, index)} for a link, though it is the sum of the others"
