"""The options that settle what a file cannot say for itself."""

from dataclasses import dataclass, fields, replace
from typing import Any


@dataclass(frozen=True)
class ReadOptions:
    """How to read files. Each field is the command-line option of that name, except `saved_names`.

    `saved_names` lists the options whose values come from `deployment.toml`. An option that has no
    value is None, or () if the option may be repeated.
    """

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
    saved_names: tuple[str, ...] = ()  # the options whose values come from deployment.toml

    def options_with_values(self) -> dict[str, Any]:
        """Return the options that have a value, by name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        del values["saved_names"]
        return {name: value for name, value in values.items() if value not in (None, ())}

    def with_saved(self, saved: dict[str, Any]) -> "ReadOptions":
        """Return these options, with a deployment's saved ones in place of any that are not set.

        `saved` has the options from `deployment.toml`, by name. New `--per-file` rules and
        `--station FILE=ID` pairs are added to the saved ones, and take precedence over them.
        """
        # If several rules match a file, the last rule wins, so the saved rules go first.
        per_file = tuple(dict.fromkeys((*saved.get("per_file", ()), *self.per_file)))
        # If several FILE=ID pairs match a file, the first pair wins, so the saved pairs go last.
        # If the user gave an ID without a FILE, the saved pairs are not used at all.
        station = self.station
        if all("=" in pair for pair in station):
            given_files = {pair.partition("=")[0] for pair in station}
            station += tuple(
                pair
                for pair in saved.get("station", ())
                if pair.partition("=")[0] not in given_files
            )
        explicit = self.options_with_values()
        merged: dict[str, Any] = saved | explicit | {"per_file": per_file, "station": station}
        saved_names = tuple(name for name in saved if name not in explicit)
        return replace(self, **merged, saved_names=saved_names)
