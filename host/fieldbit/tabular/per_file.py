"""Options for some of the files alone, and the names by which those files go."""

import re
import shlex
from fnmatch import fnmatchcase
from functools import cache
from pathlib import PurePath
from typing import Any, NamedTuple

from fieldbit.tabular.parsing.timestamps import ORDERS
from fieldbit_codegen.common.errors import UserError

_ONCE = ("value", "truth", "encoding", "decimal", "date-order", "timezone", "station-column")
_REPEATED = ("missing", "time-column", "sheet", "where")
_CHOICES = {"decimal": (".", ","), "date-order": ORDERS}


class Rule(NamedTuple):
    pattern: str
    given: dict[str, Any]  # by the names of ReadOptions' fields, with "value" and "truth"


@cache
def rule_in(text: str) -> Rule:
    """From a text like `barn*.csv --date-order mdy`. The name needs no quotes of its own."""

    def wrong(why: str) -> UserError:
        return UserError(f"--per-file {shlex.quote(text)}: {why}.")

    start = re.search(r"(?:^|\s)--[a-z-]+(?![^\s=])", text)
    if not start or not (pattern := text[: start.start()].strip()):
        raise wrong("put a file's name and its options in one text, like 'a.csv --date-order mdy'")
    try:
        words = iter(shlex.split(text[start.start() :]))
    except ValueError:
        raise wrong("a quote in it is not closed") from None
    given: dict[str, Any] = {}
    for word in words:
        name, sign, rest = word.removeprefix("--").partition("=")
        if not word.startswith("--"):
            raise wrong(f"{word!r} is no option; put a name with spaces in quotes of its own")
        if name not in _ONCE + _REPEATED:
            raise wrong(f"it takes --{', --'.join(_ONCE + _REPEATED)}, and not --{name}")
        value, key = rest if sign else next(words, None), name.replace("-", "_")
        if value is None or value not in _CHOICES.get(name, (value,)):
            raise wrong(f"--{name} needs {' or '.join(_CHOICES.get(name, ['a value']))}")
        given[key] = (*given.get(key, ()), value) if name in _REPEATED else value
    return Rule(pattern, given)


def is_called(pattern: str, path: PurePath, sheet: str = "") -> bool:
    """By the path or its end, one of the two folders above, the sheet, or path/sheet."""
    files = ["/".join(path.parts[-size:]) for size in (1, 2, 3)] + [str(path)]
    files += [f"{file}.gz" for file in files]
    sheets = [sheet, *(f"{file}/{sheet}" for file in files)] if sheet else []
    names = (*files, *path.parts[-3:-1], *sheets)
    return any(name == pattern or fnmatchcase(name, pattern) for name in names)
