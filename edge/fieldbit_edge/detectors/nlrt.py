"""The online phase of NLRT, the neighbourhood-density-based likelihood ratio test.

This is the paper's Algorithm 2. For each state, it counts the simulated windows whose summaries lie
within delta of this window's. The statistic is log((n1 + epsilon) / (n0 + epsilon)).
"""

from array import array
from math import floor, log

from fieldbit_edge.detectors.whole_window import WholeWindow

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_BUCKETS = 64  # in the index of the points' first summary
_MAX_POSITION = 100000  # beyond every point on the grid


class Test(WholeWindow):
    """NLRT in plain MicroPython. Summaries are rounded to a grid, so counting needs no floats.

    Each of SUMMARIES is a lag (1 or more) of the autocorrelation, or the name of a moment. RADIUS
    is delta in steps of the grid. POINTS0 and POINTS1 hold a row for each point of that state: its
    summaries, then its weight. The rows are sorted by the first summary, and ITEM is their type.
    """

    def __init__(self, tables: "Any") -> None:
        super().__init__(tables)
        self._summaries = tables.SUMMARIES
        self._power = tables.POWER  # 2, 1 or 0: Euclidean, Manhattan or Chebyshev distance
        self._radius = tables.RADIUS
        self._grid = array("f", tables.GRID)  # each summary's origin and scale, then epsilon
        # Each state's rows, flat. With the type "B" (8 bits), the bytes can be indexed as they are.
        self._points = [
            points if tables.ITEM == "B" else array(tables.ITEM, points)
            for points in (tables.POINTS0, tables.POINTS1)
        ]
        # A row holds the summaries and a weight. Each state gets an index, which finds the rows
        # whose first summary is in a given range.
        stride = len(self._summaries) + 1
        self._indexes = [_make_index(points, stride) for points in self._points]

    def _score(self, x: "Any") -> float:
        """Return the log of the ratio of the two states' counts of neighbours."""
        grid = self._grid  # each summary's origin and scale, alternating, and then epsilon
        query = []  # this window's summaries, as whole steps of the grid
        for i, summary in enumerate(self._summarise(x)):
            position = (summary - grid[2 * i]) * grid[2 * i + 1]
            if position != position:  # NaN, and so the statistic is NaN too
                return position
            if position < -_MAX_POSITION:
                query.append(-_MAX_POSITION)
            elif position > _MAX_POSITION:
                query.append(_MAX_POSITION)
            else:
                query.append(floor(position + 0.5))
        counts = []
        # Only the rows whose first summary is from `low` to `high` can be neighbours.
        low, high = query[0] - self._radius, query[0] + self._radius
        for state, (shift, first_rows) in enumerate(self._indexes):
            # The rows are grouped in _BUCKETS buckets: a row's bucket is its first summary >>
            # shift, and `first_rows` holds each bucket's first row. Search from the start of low's
            # bucket to the end of high's bucket. No row has a negative summary.
            start = first_rows[min(low >> shift, _BUCKETS)] if low > 0 else 0
            stop = first_rows[min((high >> shift) + 1, _BUCKETS)] if high >= 0 else 0
            counts.append(self._count_near(state, query, start, stop))
        epsilon = grid[-1]
        return log((counts[1] + epsilon) / (counts[0] + epsilon))

    def _summarise(self, x: "Any") -> "list[float]":
        """Return the window's summaries, in the order of SUMMARIES."""
        n = len(x)
        mean, deviations = self._deviations(x)
        lag_product = self._lag_product
        squares = lag_product(deviations, 0)
        # `normaliser` is 0 for a window that is flat but for rounding errors. So a flat window's
        # autocorrelation, skewness and kurtosis are 0.
        normaliser = 1 / squares if squares > 1e-11 * n * mean * mean else 0.0
        values = []
        for summary in self._summaries:
            if isinstance(summary, int):  # the autocorrelation at this lag
                values.append(lag_product(deviations, summary) * normaliser)
            elif summary == "mean":
                values.append(mean)
            elif summary == "variance":
                values.append(squares / n)
            elif summary == "mode":
                values.append(_mode(sorted(x)))
            else:  # skewness or kurtosis
                scale = (n * normaliser) ** 0.5  # 1 / the standard deviation
                power = 3 if summary == "skewness" else 4
                values.append(sum((value * scale) ** power for value in deviations) / n)
        return values

    def _deviations(self, x: "Any") -> "tuple[float, Any]":
        """Return the window's mean, and each reading's deviation from it."""
        mean = sum(x) / len(x)
        return mean, [value - mean for value in x]

    def _lag_product(self, deviations: "Any", lag: int) -> float:
        """Return the sum of the products of deviations that lie `lag` slots apart."""
        total = 0.0
        for i in range(lag, len(deviations)):
            total += deviations[i - lag] * deviations[i]
        return total

    def _count_near(self, state: int, query: "list[int]", start: int, stop: int) -> float:
        """Return the weight of a state's rows, from `start` to `stop`, within RADIUS of `query`."""
        # `query` is the window's summaries on the grid. `points` holds the rows end to end.
        points, power = self._points[state], self._power
        stride = len(query) + 1
        # With power 2 (Euclidean) or 1 (Manhattan), a neighbour's sum of |difference| ** power is
        # at most `budget`. With power 0 (Chebyshev), each difference alone is at most `budget`.
        budget = self._radius ** (power or 1)
        count = 0
        for k in range(start * stride, stop * stride, stride):
            # Each summary uses up some of the budget, and most rows are rejected early.
            remaining = budget
            for position in query:
                difference = points[k] - position
                k += 1
                if power == 2:
                    remaining -= difference * difference
                elif power or abs(difference) > remaining:
                    # Manhattan always subtracts. Chebyshev subtracts only to reject the row.
                    remaining -= abs(difference)
                if remaining < 0:
                    break
            else:
                count += points[k]  # the row is a neighbour, and k has reached its weight
        return count


def _make_index(points: "Any", stride: int) -> "tuple[int, array[int]]":
    """Return an index of the sorted rows: a shift, and the row at which each bucket begins.

    A row's bucket is its first summary >> shift. `stride` is the length of a row.
    """
    # `points` holds the rows end to end, sorted by their first item, which is the first summary.
    # So points[-stride] is the largest. Find the least shift that puts it in one of the buckets.
    shift = 0
    while points[-stride] >> shift >= _BUCKETS:
        shift += 1
    # One more entry than there are buckets marks the end of the last bucket.
    first_rows = array("H")
    row = 0
    for bucket in range(_BUCKETS + 1):
        while row * stride < len(points) and points[row * stride] >> shift < bucket:
            row += 1
        first_rows.append(row)
    return shift, first_rows


def _mode(ordered: "list[float]") -> float:
    """Return the middle of the shortest interval that holds half of the sorted values."""
    half = len(ordered) // 2
    start = min(range(len(ordered) - half), key=lambda i: ordered[i + half] - ordered[i])
    return (ordered[start] + ordered[start + half]) / 2
