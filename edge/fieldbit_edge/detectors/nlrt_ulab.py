"""NLRT on ulab. It reads the tables in place, a block at a time, so temporaries stay small."""

from ulab import numpy as np

from fieldbit_edge.detectors import nlrt
from fieldbit_edge.detectors.on_ulab import centring

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

BLOCK = 128


class Test(nlrt.Test):
    def __init__(self, tables: "Any") -> None:
        super().__init__(tables)
        self._centred = centring(self)
        stride = len(self._summaries) + 1
        dtype = np.uint8 if tables.ITEM == "B" else np.uint16
        self._rows = [
            np.frombuffer(points, dtype=dtype).reshape((len(points) // stride, stride))
            for points in self._points
        ]

    def _deviations(self, x: "Any") -> "tuple[float, Any]":
        if isinstance(x, list):
            x = np.array(x)
        mean = np.mean(x)
        return mean, x - mean

    def _dot(self, d: "Any", lag: int) -> float:
        return np.dot(d[:-lag], d[lag:]) if lag else np.dot(d, d)

    def _count(self, state: int, query: "list[int]", first: int, last: int) -> float:
        rows, power, size = self._rows[state], self._power, len(query)
        target = np.array(query)
        budget = self._radius ** (power or 1) + 0.5
        count = 0.0
        for start in range(first, last, BLOCK):
            stop = min(start + BLOCK, last)
            if stop - start == 1:  # ulab may make the maximum along a lone row a scalar
                return count + super()._count(state, query, start, stop)
            d = rows[start:stop, :size] - target
            d = d * d if power == 2 else abs(d)
            distance = np.sum(d, axis=1) if power else np.max(d, axis=1)
            count += np.dot(distance < budget, rows[start:stop, size])
        return count
