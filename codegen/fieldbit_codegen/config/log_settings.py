"""The `[reading]` section: options for reading logs, so that they are typed only once."""

from typing import Annotated, Literal

from pydantic import BeforeValidator

from fieldbit_codegen.model.base import Frozen


def _text(value: object) -> object:
    """A column's number and a mark like -99 may go without quotes."""
    return str(value) if type(value) in (int, float) else value


Text = Annotated[str, BeforeValidator(_text)]
Texts = Annotated[
    tuple[Text, ...], BeforeValidator(lambda v: v if isinstance(v, list | tuple) else [v])
]


class LogSettings(Frozen):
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
