"""Reading text that any editor may have saved, and showing text that anyone may have written."""

import codecs
from pathlib import Path

from splitter.common.errors import UsageError, describe

MAX_TEXT_BYTES = 64 * 1024 * 1024
# Emoji and Persian need them.
_JOINERS = "\u200c\u200d"

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The file's text with `\\n` line ends, whatever its byte-order mark and line ends were."""
    shown = printable(str(path))
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise UsageError(f"cannot read {shown}: {describe(error)}") from error
    if len(data) > max_bytes:
        raise UsageError(f"{shown} is too large: the limit is {max_bytes} bytes")
    return decode_text(data, shown)


def decode_text(data: bytes, shown: str) -> str:
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        raise UsageError(f"{shown} is not valid text at byte {error.start}: save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def printable(text: str) -> str:
    """The text on one line, with control characters and undecodable bytes escaped."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() or each in _JOINERS else _escape(each) for each in text)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Text holds no NUL, so one among the first characters means UTF-16 without a mark.
    position = data.find(0, 0, 256)
    if position < 0:
        return "utf-8"
    return "utf-16-le" if position % 2 else "utf-16-be"


def _escape(character: str) -> str:
    if "\udc80" <= character <= "\udcff":
        return f"\\x{ord(character) - 0xDC00:02x}"
    return character.encode("unicode_escape").decode()
