"""WGPLRT on ulab, in a fixed number of calls whatever the band's width."""

from ulab import numpy as np

from fieldbit_edge.detectors import wgplrt
from fieldbit_edge.detectors.ulab_centring import make_centring

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class Test(wgplrt.Test):
    """WGPLRT on ulab arrays."""

    def _load_form(self, form: "Any") -> None:
        """Store the coefficients as arrays, with a row of the band for each diagonal."""
        # The statistic is a constant, plus linear terms in x, plus products of readings that lie
        # fewer than `width` slots apart. `form` holds all their coefficients.
        samples, width = self.samples, self._width
        self._centred = make_centring(self)
        self._constant = form[0]
        self._linear = np.zeros(samples)
        # _band[lag, i] is the coefficient of x[i] * x[i + lag], and _linear[i] is that of x[i].
        self._band = np.zeros((width, samples))
        # After the constant, `form` has a row for each i: the linear coefficient, and then one
        # coefficient for each lag that stays within the window.
        k = 1
        for i in range(samples):
            self._linear[i] = form[k]
            count = min(width, samples - i)
            for lag in range(count):
                self._band[lag, i] = form[k + 1 + lag]
            k += 1 + count
        # `_copies` and `_shifted` are two views of one buffer, but the rows of `_shifted` start one
        # place further apart. With [a, b, c] in every row of `_copies`, `_shifted` has the rows [a,
        # b, c], [b, c, a] and so on. The values that wrap around meet zeros in `_band`.
        buffer = np.zeros(width * (samples + 1))
        self._copies = buffer[: width * samples].reshape((width, samples))
        self._shifted = buffer.reshape((width, samples + 1))[:, :samples]

    def _score(self, x: "Any") -> float:
        """Return the quadratic form of the window, which is a list or an array."""
        if isinstance(x, list):
            x = np.array(x)
        # `_shifted` shares its memory with `_copies`, so this sets _shifted[lag, i] to x[i + lag].
        self._copies[:, :] = x
        # _band[lag, i] is the coefficient of x[i] * x[i + lag], and _linear[i] is that of x[i].
        band_sums = np.sum(self._band * self._shifted, axis=0)
        return self._constant + np.dot(band_sums + self._linear, x)
