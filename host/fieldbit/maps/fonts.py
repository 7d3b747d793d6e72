"""Finds fonts for names in any script, among those that are installed."""

import warnings
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from fieldbit.maps.writing_systems import font_for
from fieldbit_codegen.common.errors import Notice


def find_fonts(figure: Figure) -> None:
    """Give every text the fonts that it needs. Say in the figure, too, which are missing."""
    texts, usual = figure.findobj(Text), font_manager.findfont(font_manager.FontProperties())
    wanted = {one for text in texts for one in text.get_text() if one.isprintable()}
    lacking = wanted - _covered(usual, frozenset(wanted))
    if not lacking:
        return
    families = [FT2Font(usual).family_name]
    # Regular faces first. Matplotlib's own list of fonts misses those installed since it was made.
    for path in sorted(
        font_manager.findSystemFonts(), key=lambda p: ("Regular" not in p, len(p), p)
    ):
        if lacking and (found := _covered(path, frozenset(lacking))):
            families.append(_registered(path))
            lacking -= found
    for text in texts:
        text.set_fontfamily(families)
    if lacking:
        fonts = ", ".join(sorted({font_for(character) for character in lacking}))
        message = f"Some names cannot be drawn until this font is installed: {fonts}."
        figure.text(0.005, 0.005, message, size=8)
        warnings.warn(message, Notice, 1)


@cache
def _covered(path: str, characters: frozenset[str]) -> set[str]:
    with suppress(OSError, RuntimeError):
        font = FT2Font(path)
        if font.scalable and "Last Resort" not in font.family_name:
            return {one for one in characters if font.get_char_index(ord(one))}
    return set()


@cache
def _registered(path: str) -> str:
    font_manager.fontManager.addfont(path)
    return FT2Font(path).family_name
