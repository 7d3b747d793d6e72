"""The `[reading]` section: options for reading logs, so that they are typed only once."""

from typing import Annotated, Literal

from pydantic import BeforeValidator

from fieldbit_codegen.model.base import Frozen


def _number_to_text(value: object) -> object:
    """Return a number as text, so that a column's number or a code like -99 needs no quotes."""
    return str(value) if type(value) in (int, float) else value


def _to_list(value: object) -> object:
    """Return a single value as a list of one, so that it needs no brackets."""
    return value if isinstance(value, list | tuple) else [value]


Text = Annotated[str, BeforeValidator(_number_to_text)]
Texts = Annotated[tuple[Text, ...], BeforeValidator(_to_list)]


class LogSettings(Frozen):
    """Defaults for the flags that read logs. Each key is named after its flag."""

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    timezone: str | None = None
    missing: Texts = ()
    time_column: Texts = ()
    station_column: Text | None = None
    station: Texts = ()
    sheet: Texts = ()
    where: Texts = ()
    average_repeats: bool | None = None
    per_file: Texts = ()
