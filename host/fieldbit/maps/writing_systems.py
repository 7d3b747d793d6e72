"""Finds which font a character needs, so that a missing font can be named to the user."""

import unicodedata

# The Unicode name of a Chinese, Japanese or Korean character begins with one of these words.
_CJK_SCRIPTS = (
    "CJK",
    "HIRAGANA",
    "KATAKANA",
    "HANGUL",
    "BOPOMOFO",
    "IDEOGRAPHIC",
    "FULLWIDTH",
    "HALFWIDTH",
)


def font_for(character: str) -> str:
    """Return the name of the Noto font that covers a character's writing system."""
    # The first word of a character's Unicode name is its script, as in "THAI CHARACTER KO KAI". A
    # character with no name counts as Latin.
    script = unicodedata.name(character, "LATIN").replace("-", " ").split()[0]
    if script in _CJK_SCRIPTS:
        return "Noto Sans CJK"
    is_letter_or_mark = unicodedata.category(character)[0] in "LM"
    if not is_letter_or_mark:
        return "Noto Sans Symbols"
    if script in ("LATIN", "GREEK", "CYRILLIC"):
        return "Noto Sans"
    return f"Noto Sans {script.title()}"


def sample_characters(text: str) -> dict[str, str]:
    """Return one sample letter for each font that the text's non-ASCII letters need.

    For example, "Café" gives {"Noto Sans": "é"}.
    """
    letters = [char for char in sorted(set(text)) if char.isalpha() and not char.isascii()]
    return {font_for(letter): letter for letter in letters}
