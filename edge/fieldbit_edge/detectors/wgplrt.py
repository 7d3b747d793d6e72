"""The online phase of WGPLRT, the warped Gaussian process likelihood ratio test.

This is the paper's Algorithm 1. The build has combined the two quadratic forms of equation (14)
into one, whose matrix is banded.
"""

from array import array

from fieldbit_edge.detectors.whole_window import WholeWindow

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class Test(WholeWindow):
    """WGPLRT in plain MicroPython.

    FORM is the quadratic form. It holds a constant, then a row for each reading i: the coefficient
    of x[i], and the coefficients of the products of x[i] with each of x[i:i + WIDTH].
    """

    def __init__(self, tables: "Any") -> None:
        super().__init__(tables)
        self._width = tables.WIDTH
        self._load_form(array("f", tables.FORM))

    def _load_form(self, form: "array[float]") -> None:
        """Store the coefficients in the layout that `_score` reads."""
        self._form = form

    def _score(self, x: "list[float]") -> float:
        """Return the quadratic form of the window."""
        form, width = self._form, self._width
        total = form[0]
        k = 0  # the index in `form` of the last coefficient that was used
        for i in range(len(x)):
            k += 1
            multiplier = form[k]  # of x[i]: its linear coefficient, plus the terms below
            for value in x[i : i + width]:
                k += 1
                multiplier += form[k] * value
            total += multiplier * x[i]
        return total
