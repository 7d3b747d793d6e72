"""Settles what a file cannot say for itself. Each field but `kept` is a command-line option."""

from dataclasses import dataclass, fields, replace
from typing import Any


@dataclass(frozen=True)
class ReadOptions:
    encoding: str | None = None
    decimal: str | None = None  # "." or ","
    date_order: str | None = None  # "dmy", "mdy" or "ymd"
    timezone: str | None = None
    missing: tuple[str, ...] = ()
    time_column: tuple[str, ...] = ()
    station_column: str | None = None
    station: tuple[str, ...] = ()  # ID, or FILE=ID
    sheet: tuple[str, ...] = ()
    where: tuple[str, ...] = ()  # COLUMN=VALUE
    average_repeats: bool | None = None
    per_file: tuple[str, ...] = ()  # FILE --OPTION VALUE ...
    x_column: str | None = None
    y_column: str | None = None
    crs: str | None = None
    kept: tuple[str, ...] = ()  # the names of those that come from the deployment

    def given(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        del values["kept"]
        return {name: value for name, value in values.items() if value not in (None, ())}

    def over(self, kept: dict[str, Any]) -> "ReadOptions":
        """With those that are kept in place of any that were not given. Rules for files add up."""
        rules = tuple(dict.fromkeys((*kept.get("per_file", ()), *self.per_file)))
        stations = self.station
        if all("=" in text for text in stations):  # the first that fits a file holds
            files = {text.partition("=")[0] for text in stations}
            stations += tuple(
                t for t in kept.get("station", ()) if t.partition("=")[0] not in files
            )
        given = self.given()
        whole: dict[str, Any] = kept | given | {"per_file": rules, "station": stations}
        return replace(self, **whole, kept=tuple(name for name in kept if name not in given))
