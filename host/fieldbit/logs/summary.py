"""Reports how each table was understood, which rows were used, and why others were not."""

import datetime as dt
from collections import Counter
from dataclasses import dataclass, field

from fieldbit_codegen.common.wording import some_of

_MAX_LISTED_TABLES = 6
_MAX_LISTED_SENSORS = 5
_UNIT_SECONDS = {"d": 86400, "h": 3600, "min": 60}


@dataclass(frozen=True)
class TableSummary:
    """How one table was understood. Its fields are keys in the output of `inspect --json`.

    `stations` are the ids of its sensors. `columns` describes the columns of the "time", the
    "value" and any "truth". `ranges` has the least and greatest "value" and "truth". `span` is the
    first and last Unix time, and `step` is the median seconds between rows.
    """

    file: str
    sheet: str
    format: str
    encoding: str  # or the kind of file, if it is not text
    stations: list[str]  # the ids of its sensors
    stations_from: str  # where those ids were found
    columns: dict[str, str]  # descriptions of the "time", "value" and "truth" columns
    date_order: str | None  # None if no date was ambiguous
    zone: str
    rows: int
    span: tuple[float, float] | None  # the first and last Unix time
    step: float | None  # the median seconds between one sensor's rows
    ranges: dict[str, tuple[float, float]]  # the least and greatest "value" and "truth"

    @property
    def name(self) -> str:
        """The file and sheet, as messages name them."""
        return f"{self.file}, sheet {self.sheet!r}" if self.sheet else self.file

    def facts(self) -> dict[str, str]:
        """Return the lines that `inspect` prints for this table, by their labels."""
        sensors = some_of(self.stations, _MAX_LISTED_SENSORS)
        facts = {
            "format": f"{self.format} ({self.encoding})",
            "station": f"{sensors}, from {self.stations_from}",
        }
        for role, column in self.columns.items():
            if role == "time":
                facts[role] = f"{column}, read as {self.date_order}" if self.date_order else column
            elif role in self.ranges:
                low, high = self.ranges[role]
                facts[role] = f"{column}, from {low:g} to {high:g}"
            else:
                facts[role] = f"{column}, with no numbers"
        span = " to ".join(map(_format_minute, self.span or ()))
        facts["zone"] = self.zone
        facts["span"] = f"{span} UTC, {self.rows:,} rows"
        facts["step"] = _format_duration(self.step) if self.step else "unknown"
        return facts

    def one_line(self) -> str:
        """Return the main facts on one line, as `fit` and `replay` print them."""
        facts = self.facts()
        count = len(self.stations)
        sensors = self.stations[0] if count == 1 else f"{count:,} sensors"
        details = "; ".join(facts[label] for label in ("value", "truth", "span") if label in facts)
        step = f", every {facts['step']}" if self.step else ""
        return f"{self.name}: {self.format}; {sensors}; {details}{step}"


def _format_minute(unix_seconds: float) -> str:
    return f"{dt.datetime(1970, 1, 1) + dt.timedelta(seconds=unix_seconds):%Y-%m-%d %H:%M}"


def _format_duration(seconds: float) -> str:
    """Return a duration in the largest unit that it fills, as "1.5 h"."""
    for unit, unit_seconds in _UNIT_SECONDS.items():
        if seconds >= unit_seconds:
            return f"{seconds / unit_seconds:.3g} {unit}"
    return f"{seconds:.3g} s"


@dataclass
class ReadSummary:
    """Counts the rows of all the logs in one command, and collects notes for the user.

    In a table with a column for each sensor, each sensor's cell counts as a row. `visits` is the
    summary of the files of `--visits`, if any were given.
    """

    rows: int = 0
    left_out: Counter[str] = field(default_factory=Counter)  # rows, by the reason
    # The first example of each reason in `left_out`, and of each topic that a note is about.
    examples: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    tables: list[TableSummary] = field(default_factory=list)
    visits: "ReadSummary | None" = None

    @property
    def used(self) -> int:
        """The number of rows that were not left out."""
        return self.rows - self.left_out.total()

    def skip(self, reason: str, count: int, example: str = "") -> None:
        """Count rows that are left out for a reason, and keep the first example of it."""
        if count:
            self.left_out[reason] += int(count)
            if example:
                self.examples.setdefault(reason, example)

    def first_example(self, topic: str, example: str) -> str:
        """Remember `example` if it is the first for its topic, and return the topic's first.

        A note that cites the result has the same text each time, so `note` adds it only once.
        """
        return self.examples.setdefault(topic, example)

    def note(self, text: str) -> None:
        """Add a note for the user, unless the same one is there already."""
        if text not in self.notes:
            self.notes.append(text)

    def as_text(self, with_tables: bool = True) -> str:
        """Return the counts and the notes as text.

        `with_tables` adds a line for each of the first few tables.
        """
        lines = [f"Used {self.used:,} of {self.rows:,} rows."]
        for reason, count in self.left_out.most_common():
            example = f" (first: {self.examples[reason]})" if reason in self.examples else ""
            lines.append(f"  {count:,} left out: {reason}{example}")
        lines += [f"  {note}" for note in self.notes]
        if with_tables:
            lines += [f"  {table.one_line()}" for table in self.tables[:_MAX_LISTED_TABLES]]
            if len(self.tables) > _MAX_LISTED_TABLES:
                lines.append(f"  `fieldbit inspect` shows all {len(self.tables):,} tables.")
        if self.visits:
            text = self.visits.as_text(with_tables) if self.visits.rows else "None yet."
            lines.append(f"Visits: {text}")
        return "\n".join(lines)
