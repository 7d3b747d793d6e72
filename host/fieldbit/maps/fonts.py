"""Finds installed fonts that can draw a figure's texts, in any writing system."""

import warnings
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from fieldbit.maps.writing_systems import font_for
from fieldbit_codegen.common.errors import Notice


def assign_fonts(figure: Figure) -> None:
    """Give the figure's texts fallback fonts for the characters that the default font lacks.

    If no installed font has a character, tell the user which font to install. That message is given
    as a warning, and is also written in the figure.
    """
    texts = figure.findobj(Text)
    default_font = font_manager.findfont(font_manager.FontProperties())
    characters = {char for text in texts for char in text.get_text() if char.isprintable()}
    missing = characters - _drawable_characters(default_font, frozenset(characters))
    if not missing:
        return
    families = [FT2Font(default_font).family_name]
    for path in _installed_fonts():
        if missing and (drawable := _drawable_characters(path, frozenset(missing))):
            families.append(_register_font(path))
            missing -= drawable
    for text in texts:
        text.set_fontfamily(families)
    if missing:
        fonts = ", ".join(sorted({font_for(character) for character in missing}))
        message = f"Some names cannot be drawn until this font is installed: {fonts}."
        # The message goes in the bottom left corner.
        figure.text(0.005, 0.005, message, size=8)
        warnings.warn(message, Notice, stacklevel=1)


def _installed_fonts() -> list[str]:
    """Return the paths of the system's fonts, with the regular faces first.

    Matplotlib's cached list is not used, since it lacks the fonts that were installed later.
    """
    paths = font_manager.findSystemFonts()
    # Paths with "Regular" come first, and within each group the shorter paths.
    return sorted(paths, key=lambda path: ("Regular" not in path, len(path), path))


@cache
def _drawable_characters(path: str, characters: frozenset[str]) -> set[str]:
    """Return those of `characters` that a font file can draw. An unreadable font draws none."""
    with suppress(OSError, RuntimeError):
        font = FT2Font(path)
        # The Last Resort font has only a placeholder for each character.
        if font.scalable and "Last Resort" not in font.family_name:
            return {character for character in characters if font.get_char_index(ord(character))}
    return set()


@cache
def _register_font(path: str) -> str:
    """Make a font file known to Matplotlib, and return its family's name."""
    font_manager.fontManager.addfont(path)
    return FT2Font(path).family_name
