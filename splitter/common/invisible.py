"""Characters that an editor shows as a plain space or not at all, and that come along with a paste."""

import re
import unicodedata

_CATEGORIES = ("Cc", "Cf", "Zs", "Zl", "Zp")
# Unicode files these under letters, marks and symbols.
_BLANK_NAMES = re.compile(
    "VARIATION SELECTOR|HANGUL.* FILLER|GRAPHEME JOINER|BRAILLE PATTERN BLANK|VOWEL INHERENT"
)


def is_invisible(character: str) -> bool:
    if character.isascii():
        return not character.isprintable() and character not in "\t\n"
    return unicodedata.category(character) in _CATEGORIES or bool(
        _BLANK_NAMES.search(unicodedata.name(character, ""))
    )


def name_character(character: str) -> str:
    return f"U+{ord(character):04X} ({unicodedata.name(character, 'a control character').lower()})"
