"""Parses the rules of `--per-file`, and matches a rule's pattern against files and sheets."""

import re
import shlex
from fnmatch import fnmatchcase
from functools import cache
from pathlib import PurePath
from typing import Any, NamedTuple

from fieldbit.tabular.parsing.timestamps import DATE_ORDERS
from fieldbit_codegen.common.errors import UserError

_SINGLE = ("value", "truth", "encoding", "decimal", "date-order", "timezone", "station-column")
_REPEATABLE = ("missing", "time-column", "sheet", "where")
_ALLOWED_OPTIONS = _SINGLE + _REPEATABLE
_CHOICES = {"decimal": (".", ","), "date-order": DATE_ORDERS}
# An option as a word of its own: "--sheet 2" or "--sheet=2", but not "a--b.csv".
_OPTION = re.compile(r"(?:^|\s)--[a-z-]+(?![^\s=])")


class Rule(NamedTuple):
    """The options that hold for the files and sheets that match a pattern."""

    pattern: str
    options: dict[str, Any]  # by the names of ReadOptions' fields, with "value" and "truth"


@cache
def parse_rule(text: str) -> Rule:
    """Parse a rule like `barn*.csv --date-order mdy`. Raise UserError if it is malformed.

    The pattern is everything before the first option, so it needs no quotes of its own.
    """

    def error(problem: str) -> UserError:
        return UserError(f"--per-file {shlex.quote(text)}: {problem}.")

    first_option = _OPTION.search(text)
    pattern = text[: first_option.start()].strip() if first_option else ""
    if not first_option or not pattern:
        raise error("put a file's name and its options in one text, like 'a.csv --date-order mdy'")
    try:
        words = iter(shlex.split(text[first_option.start() :]))
    except ValueError:
        raise error("a quote in it is not closed") from None

    options: dict[str, Any] = {}
    for word in words:
        if not word.startswith("--"):
            raise error(f"{word!r} is no option; put a name with spaces in quotes of its own")
        name, equals_sign, attached_value = word.removeprefix("--").partition("=")
        if name not in _ALLOWED_OPTIONS:
            raise error(f"it takes --{', --'.join(_ALLOWED_OPTIONS)}, and not --{name}")
        value = attached_value if equals_sign else next(words, None)
        choices = _CHOICES.get(name)
        if value is None or (choices and value not in choices):
            raise error(f"--{name} needs {' or '.join(choices or ['a value'])}")
        field = name.replace("-", "_")
        if name in _REPEATABLE:
            options[field] = (*options.get(field, ()), value)
        else:
            options[field] = value
    return Rule(pattern, options)


def matches_file(pattern: str, path: PurePath, sheet: str = "") -> bool:
    """Return whether a pattern, which may have wildcards, names this file or sheet.

    The sheet "north" of data/2026/june/a.xlsx has these names:

    - The whole path, and its last one to three parts: a.xlsx, june/a.xlsx and 2026/june/a.xlsx.
    - The two folders above the file: june and 2026.
    - The sheet, alone or after a name of the file: north, a.xlsx/north and so on.

    The `path` of a gzipped file has lost its ".gz", so each file name is tried with ".gz" too.
    """
    file_names = ["/".join(path.parts[-count:]) for count in (1, 2, 3)] + [str(path)]
    file_names += [f"{name}.gz" for name in file_names]
    folder_names = path.parts[-3:-1]
    sheet_names = [sheet, *(f"{name}/{sheet}" for name in file_names)] if sheet else []
    names = (*file_names, *folder_names, *sheet_names)
    return any(name == pattern or fnmatchcase(name, pattern) for name in names)
