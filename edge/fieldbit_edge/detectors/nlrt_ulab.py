"""NLRT on ulab. It reads the tables in place, a block at a time, so temporaries stay small."""

from ulab import numpy as np

from fieldbit_edge.detectors import nlrt
from fieldbit_edge.detectors.ulab_centring import make_centring

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

BLOCK_ROWS = 128


class Test(nlrt.Test):
    """NLRT with its sums and distances on ulab arrays. Its methods do what `nlrt.Test`'s do."""

    def __init__(self, tables: "Any") -> None:
        super().__init__(tables)
        self._centred = make_centring(self)
        # View each state's flat table as a matrix, without a copy. A row is a simulated window's
        # summaries, and then a weight. ITEM is the integers' type: "B" for 8 bits, or "H" for 16.
        stride = len(self._summaries) + 1
        dtype = np.uint8 if tables.ITEM == "B" else np.uint16
        self._rows = [
            np.frombuffer(points, dtype=dtype).reshape((len(points) // stride, stride))
            for points in self._points
        ]

    def _deviations(self, x: "Any") -> "tuple[float, Any]":
        # Return the window's mean, and each reading's deviation from the mean.
        if isinstance(x, list):
            x = np.array(x)
        mean = np.mean(x)
        return mean, x - mean

    def _lag_product(self, deviations: "Any", lag: int) -> float:
        # Return the sum of the products of deviations that lie `lag` slots apart.
        if lag:
            return np.dot(deviations[:-lag], deviations[lag:])
        return np.dot(deviations, deviations)

    def _count_near(self, state: int, query: "list[int]", start: int, stop: int) -> float:
        # Return the total weight of a state's rows, from `start` to `stop`, that lie within
        # `_radius` of `query`. `query` holds this window's summaries as integers. Each row holds
        # the summaries of simulated windows, and then a weight.
        rows, power = self._rows[state], self._power
        weight_column = len(query)
        target = np.array(query)
        # `power` is 2 (Euclidean, compared as squares), 1 (Manhattan) or 0 (Chebyshev). Distances
        # are whole numbers, so with 0.5 added, `<` also accepts a distance equal to the radius.
        limit = self._radius ** (power or 1) + 0.5
        count = 0.0
        for block_start in range(start, stop, BLOCK_ROWS):
            block_stop = min(block_start + BLOCK_ROWS, stop)
            # For a block of one row, ulab may return a scalar in place of an array of distances.
            # Such a block is always the last, and the plain code counts it.
            if block_stop - block_start == 1:
                return count + super()._count_near(state, query, block_start, block_stop)
            terms = rows[block_start:block_stop, :weight_column] - target
            terms = terms * terms if power == 2 else abs(terms)
            distances = np.sum(terms, axis=1) if power else np.max(terms, axis=1)
            count += np.dot(distances < limit, rows[block_start:block_stop, weight_column])
        return count
