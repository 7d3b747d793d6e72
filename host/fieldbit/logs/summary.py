"""The account of what each table was taken for, which rows were used, and why others were not."""

import datetime as dt
from collections import Counter
from dataclasses import dataclass, field

_LISTED = 6


@dataclass(frozen=True)
class TableSummary:
    """What a table was taken for. Times are Unix seconds."""

    file: str
    sheet: str
    format: str
    encoding: str
    stations: list[str]
    stations_from: str
    columns: dict[str, str]  # of the time, the value and the truth
    date_order: str | None
    zone: str
    rows: int
    span: tuple[float, float] | None
    step: float | None
    ranges: dict[str, tuple[float, float]]

    @property
    def name(self) -> str:
        return f"{self.file}, sheet {self.sheet!r}" if self.sheet else self.file

    def facts(self) -> dict[str, str]:
        more = f" and {len(self.stations) - 5:,} more" * (len(self.stations) > 5)
        order = f", read as {self.date_order}" if self.date_order else ""
        ranges = {
            name: f"{self.columns[name]}, from {low:g} to {high:g}"
            for name, (low, high) in self.ranges.items()
        }
        return {
            "format": f"{self.format} ({self.encoding})",
            "station": f"{', '.join(self.stations[:5])}{more}, from {self.stations_from}",
            **{name: f"{text}, with no numbers" for name, text in self.columns.items()},
            "time": self.columns["time"] + order,
            **ranges,
            "zone": self.zone,
            "span": " to ".join(map(_minute, self.span or ())) + f" UTC, {self.rows:,} rows",
            "step": _duration(self.step) if self.step else "unknown",
        }

    def line(self) -> str:
        facts = self.facts()
        who = self.stations[0] if len(self.stations) == 1 else f"{len(self.stations):,} sensors"
        told = [facts[name] for name in ("value", "truth", "span") if name in facts]
        return f"{self.name}: {self.format}; {who}; {'; '.join(told)}, every {facts['step']}"


def _minute(seconds: float) -> str:
    return f"{dt.datetime(1970, 1, 1) + dt.timedelta(seconds=seconds):%Y-%m-%d %H:%M}"


def _duration(seconds: float) -> str:
    units = (("d", 86400), ("h", 3600), ("min", 60), ("s", 1))
    unit, size = next((pair for pair in units if seconds >= pair[1]), units[-1])
    return f"{seconds / size:.3g} {unit}"


@dataclass
class ReadSummary:
    """In a table with a column for each station, each station's cell counts as a row."""

    rows: int = 0
    left_out: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    tables: list[TableSummary] = field(default_factory=list)

    @property
    def used(self) -> int:
        return self.rows - self.left_out.total()

    def skip(self, reason: str, count: int, example: str = "") -> None:
        if count:
            self.left_out[reason] += int(count)
            if example:
                self.examples.setdefault(reason, example)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def summary(self, with_tables: bool = True) -> str:
        lines = [f"Used {self.used:,} of {self.rows:,} rows."]
        for reason, count in self.left_out.most_common():
            example = f" (first: {self.examples[reason]})" if reason in self.examples else ""
            lines.append(f"  {count:,} left out: {reason}{example}")
        lines += [f"  {note}" for note in self.notes]
        if with_tables:
            lines += [f"  {table.line()}" for table in self.tables[:_LISTED]]
            if len(self.tables) > _LISTED:
                lines.append(f"  `fieldbit inspect` shows all {len(self.tables):,} tables.")
        return "\n".join(lines)
