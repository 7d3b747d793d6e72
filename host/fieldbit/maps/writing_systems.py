"""Which font a character calls for, so that one that is missing can be named."""

import unicodedata

_CJK = (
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
    script = unicodedata.name(character, "LATIN").replace("-", " ").split()[0]
    if script in _CJK:
        return "Noto Sans CJK"
    if unicodedata.category(character)[0] not in "LM":
        return "Noto Sans Symbols"
    return (
        "Noto Sans" if script in ("LATIN", "GREEK", "CYRILLIC") else f"Noto Sans {script.title()}"
    )


def samples(text: str) -> dict[str, str]:
    """For each font that the text calls for beyond ASCII, one of its characters."""
    return {font_for(one): one for one in sorted(set(text)) if not one.isascii() and one.isalpha()}
