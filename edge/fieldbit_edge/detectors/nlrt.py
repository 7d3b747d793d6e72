"""NLRT's online phase: count the simulated windows whose summaries lie near this window's."""

from array import array
from math import floor, log

from fieldbit_edge.detectors.whole import WholeWindow

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

BUCKETS = 64
FAR = 100000  # beyond every row


class Test(WholeWindow):
    """Summaries are whole numbers on a grid, so counting needs no floats.

    POINTS0 and POINTS1 hold a row for each example, in order of the first summary: its summaries,
    then its weight. A summary is a lag (1 or more) of the autocorrelation, or a moment's name.
    """

    def __init__(self, tables: "Any") -> None:
        super().__init__(tables)
        self._summaries = tables.SUMMARIES
        self._power = tables.POWER  # 2, 1 or 0: Euclidean, Manhattan or Chebyshev distance
        self._radius = tables.RADIUS
        self._grid = array("f", tables.GRID)  # each summary's origin and scale, then epsilon
        self._points = [
            points if tables.ITEM == "B" else array(tables.ITEM, points)
            for points in (tables.POINTS0, tables.POINTS1)
        ]
        self._index = [_index(points, len(self._summaries) + 1) for points in self._points]

    def _score(self, x: "Any") -> float:
        grid = self._grid
        query = []
        for i, summary in enumerate(self._summarise(x)):
            position = (summary - grid[2 * i]) * grid[2 * i + 1]
            if position != position:
                return position
            if position < -FAR:
                query.append(-FAR)
            elif position > FAR:
                query.append(FAR)
            else:
                query.append(floor(position + 0.5))
        counts = []
        low, high = query[0] - self._radius, query[0] + self._radius
        for state, (shift, starts) in enumerate(self._index):
            # Only the rows that are near in the first summary need measuring.
            first = starts[min(low >> shift, BUCKETS)] if low > 0 else 0
            last = starts[min((high >> shift) + 1, BUCKETS)] if high >= 0 else 0
            counts.append(self._count(state, query, first, last))
        return log((counts[1] + grid[-1]) / (counts[0] + grid[-1]))

    def _summarise(self, x: "Any") -> "list[float]":
        n = len(x)
        mean, d = self._deviations(x)
        dot = self._dot
        squares = dot(d, 0)
        # A flat window has no shape. Its rounding errors must not be given one.
        norm = 1 / squares if squares > 1e-11 * n * mean * mean else 0.0
        result = []
        for summary in self._summaries:
            if isinstance(summary, int):
                result.append(dot(d, summary) * norm)
            elif summary == "mean":
                result.append(mean)
            elif summary == "variance":
                result.append(squares / n)
            elif summary == "mode":
                result.append(_mode(sorted(x)))
            else:
                scale, power = (n * norm) ** 0.5, 3 if summary == "skewness" else 4
                result.append(sum((value * scale) ** power for value in d) / n)
        return result

    def _deviations(self, x: "Any") -> "tuple[float, Any]":
        mean = sum(x) / len(x)
        return mean, [value - mean for value in x]

    def _dot(self, d: "Any", lag: int) -> float:
        total = 0.0
        for i in range(lag, len(d)):
            total += d[i - lag] * d[i]
        return total

    def _count(self, state: int, query: "list[int]", first: int, last: int) -> float:
        points, power = self._points[state], self._power
        stride = len(query) + 1
        budget = self._radius ** (power or 1)
        count = 0
        for k in range(first * stride, last * stride, stride):
            left = budget
            for position in query:
                d = points[k] - position
                k += 1
                if power == 2:
                    left -= d * d
                elif power or abs(d) > left:
                    left -= abs(d)
                if left < 0:
                    break
            else:
                count += points[k]
        return count


def _index(points: "Any", stride: int) -> "tuple[int, array[int]]":
    """A shift, and for each bucket the first row whose first summary >> shift reaches it."""
    shift = 0
    while points[-stride] >> shift >= BUCKETS:
        shift += 1
    starts, row = array("H"), 0
    for bucket in range(BUCKETS + 1):
        while row * stride < len(points) and points[row * stride] >> shift < bucket:
            row += 1
        starts.append(row)
    return shift, starts


def _mode(ordered: "list[float]") -> float:
    """The middle of the shortest interval that holds half of the values."""
    half = len(ordered) // 2
    i = min(range(len(ordered) - half), key=lambda i: ordered[i + half] - ordered[i])
    return (ordered[i] + ordered[i + half]) / 2
