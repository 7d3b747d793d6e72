"""What a fit keeps of time: how long each part of the field lasts, and what was measured when.

Everything here is in normal scores, and time is counted in windows. A variable's *kind* is 0 for
the truth, and 1, 2 and so on for the profiles' scores. A stored value is a *residual*: what is left
after the trend that the field's mean gives.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from fieldbit_codegen.model.base import Array, Frozen
from fieldbit_codegen.model.covariates import Covariate

Pair = tuple[float, float]
TRUTH = 0  # the truth's kind
MAX_ROUNDS = 400  # the most windows with visits that a map remembers


class Site(NamedTuple):
    """A site of the pilot, with its site summaries, or () if it had no readings."""

    x: float
    y: float
    summaries: tuple[float, ...]


class LogMean(NamedTuple):
    """The mean of one site's truths or scores over many windows.

    `site` is an index into `History.sites`. `windows` is a number in hexadecimal, whose bit i is
    set if the mean includes `History.windows[i]`.
    """

    site: int
    kind: int
    value: float
    windows: str


class RoundRow(NamedTuple):
    """A row of `Rounds` as it is stored, with an index into `History.sites` for its point."""

    window: int
    site: int
    kind: int
    value: float
    error: float
    is_visit: bool
    measured: float


@dataclass(frozen=True, eq=False)
class Rounds:
    """The visits, and whatever else was measured in their windows. Each array has a row for each.

    A *round* is a window with a visit. `value` is the residual of a window's mean truth or of its
    score, and `error` is the standard deviation of that value's error. A row that is no visit has
    no error. `measured` is a truth as the user gave it, by which a visit is known again.
    """

    window: np.ndarray
    points: Array
    kind: np.ndarray
    value: Array
    error: Array
    is_visit: np.ndarray
    measured: Array

    @classmethod
    def of(cls, rows: Sequence[RoundRow], points: Array) -> "Rounds":
        """Return stored rows as arrays. `points`, (sites, 2), has the sites that they refer to."""
        columns = np.array(rows, dtype=float).reshape(-1, len(RoundRow._fields)).T
        window, site, kind = columns[:3].astype(int)
        value, error, is_visit, measured = columns[3:]
        return cls(window, points[site], kind, value, error, is_visit > 0, measured)

    @classmethod
    def join(cls, parts: Sequence["Rounds"]) -> "Rounds":
        """Return the rows of all the parts. There must be at least one part."""
        columns = ([getattr(part, column.name) for part in parts] for column in fields(cls))
        return cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.window)

    def __getitem__(self, rows: np.ndarray) -> "Rounds":
        return Rounds(*(getattr(self, column.name)[rows] for column in fields(self)))

    @property
    def visit_windows(self) -> np.ndarray:
        """The windows that have a visit, in ascending order."""
        return np.unique(self.window[self.is_visit])


def remembered(visit_windows: np.ndarray, horizon: int) -> np.ndarray:
    """Return the rounds that a later map remembers, from the ascending windows of all earlier ones.

    They are the latest MAX_ROUNDS, back to `horizon` windows before the very latest.
    """
    latest = visit_windows[-MAX_ROUNDS:]
    return latest[latest >= latest.max(initial=0) - horizon]


class SpotSample(Frozen):
    """Some of an instrument's windows, on which a visit's times are tried to find its error.

    Each row is a window, cut into equal phases. `truths` has the instrument's value in each phase,
    in its own unit, and `means` its mean over the window. `swings` has the reading of the board
    beside it, less that board's mean reading, or is empty. The time of day repeats after `cycle`
    phases.
    """

    cycle: int
    means: tuple[float, ...]
    truths: tuple[tuple[float, ...], ...]
    swings: tuple[tuple[float, ...], ...]


class Persistence(Frozen):
    """How the anomalies of the truth and of the scores last from one window to the next.

    Each part of the anomaly is a sum over timescales. A term's correlation after a lag is
    exp(−lag / timescale), and a timescale of 0 means that the term is new in each window.
    `loadings` is (kinds, timescales, 3 parts, 2 processes).

    `own_error_share` is the share of a visit's error variance that the other visits of its window
    do not have too.
    """

    timescales: tuple[float, ...]
    loadings: tuple[tuple[tuple[Pair, Pair, Pair], ...], ...]
    own_error_share: float


class CovariateDrift(Frozen):
    """The site effects' linear drift in the covariates, whose coefficients are random.

    Covariate j's coefficient has the loadings `loadings[kind]` × `scales[j]`, on two processes of
    its own.
    """

    covariates: tuple[Covariate, ...] = ()
    scales: tuple[float, ...] = ()
    loadings: tuple[Pair, ...] = ()


class History(Frozen):
    """A pilot's measurements with their times, and the model that ties later windows to them.

    `log_means` sum up what was measured outside the rounds, and `windows` are the windows that they
    refer to. `rounds` has the visits that the fit saw. `spots` is None if no instrument logged the
    truth within windows. Visits are remembered for `horizon` windows, and with visits the sites'
    cuts are made for the window `target`.
    """

    persistence: Persistence
    drift: CovariateDrift
    spots: SpotSample | None
    horizon: int
    target: int
    sites: tuple[Site, ...]
    windows: tuple[int, ...]
    log_means: tuple[LogMean, ...]
    rounds: tuple[RoundRow, ...]

    @property
    def points(self) -> Array:
        """Return the sites' coordinates, (sites, 2)."""
        return np.array([site[:2] for site in self.sites]).reshape(-1, 2)

    def seen_rounds(self) -> Rounds:
        """Return the rounds that the fit saw."""
        return Rounds.of(self.rounds, self.points)


def pack_mask(mask: np.ndarray) -> str:
    """Return a mask as a number in hexadecimal, whose bit i is entry i."""
    return f"{int.from_bytes(np.packbits(mask, bitorder='little').tobytes(), 'little'):x}"


def unpack_mask(text: str, length: int) -> np.ndarray:
    """Return the mask of this length that `pack_mask` made the text from."""
    packed = np.frombuffer(int(text, 16).to_bytes(length // 8 + 1, "little"), np.uint8)
    return np.unpackbits(packed, count=length, bitorder="little") > 0
