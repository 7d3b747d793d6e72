"""The copula detector: a likelihood ratio test between two Gaussian copula models.

For each state, it turns a reading into a normal score, which undoes the warp, and predicts that
score from the last four by an autoregression. Each reading adds its log-likelihood ratio to the
statistic, clipped so that no single reading decides.

This keeps to the syntax of MicroPython 1.9. It also runs in the 9 KB heap of a micro:bit, where
every distinct name takes memory, so the loop's names are short.
"""

from array import array

from fieldbit_edge.detectors.base import NAN, Detector

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from fieldbit_edge.detectors.base import Readings

# A window's progress before its first reading. In order: the counts of readings seen, missing and
# used; the sum of their log-likelihood ratios; the order of the next filter; the last reading's
# segment between knots; and the last four scores under each state.
_EMPTY = (0, 0, 0, 0.0, 0, 0) + (0.0,) * 8


class Test(Detector):
    """The copula detector in plain MicroPython.

    CURVES holds the knots, then three curves through them: the score under state 0, the score under
    state 1, and the log of the ratio of their slopes.

    FILTERS holds 11 numbers for each order from 0 to 4: five weights for each state, and the log of
    the ratio of the innovations' standard deviations. Then come the clip, and the squared output of
    a filter above which a reading is a glitch.
    """

    def __init__(self, tables: "Any") -> None:
        Detector.__init__(self, tables)
        self._curves = array("f", tables.CURVES)
        # The knots are the first of the four equal parts of CURVES.
        self._knots = list(self._curves[: len(self._curves) // 4])
        filters = array("f", tables.FILTERS)
        # A filter is the weights that give an innovation, the error of a predicted score. Its order
        # is how many earlier scores it uses. 5 orders of 11 numbers take 55 places.
        self._filters = [tuple(filters[k : k + 11]) for k in range(0, 55, 11)]
        # The clip is the limit on one reading's log-likelihood ratio.
        self._clip, self._glitch = filters[55], filters[56]

    def stream(self) -> "Stream":
        """Begin a window whose readings arrive one at a time."""
        return Stream(self)

    def _statistic(self, readings: "Readings") -> float:
        # _EMPTY is a window's progress before its first reading. `_feed` adds readings to that
        # progress, and `_finish` turns the progress into the statistic.
        return self._finish(self._feed(_EMPTY, readings))

    def _finish(self, progress: "Any") -> float:
        """Return the statistic so far, scaled up to a full window.

        It is NaN if too many readings are missing or yet to come, or if under half were used.
        """
        # A stream may ask before its window has ended. `seen` counts all of the readings so
        # far, and `missing` those that were None or NaN. `used` counts those that were neither
        # missing nor glitches, and `total` is the sum of their log-likelihood ratios.
        seen, missing, used, total = progress[:4]
        # The readings yet to come, samples - seen, count as missing too.
        if missing + self.samples - seen > self.max_missing or 2 * used < self.samples:
            return NAN
        return total * (self.samples / used)

    def _feed(self, progress: "Any", readings: "Readings") -> "Any":
        """Return a window's progress after these further readings."""
        # seen, missing, used: the counts of all readings, of absent ones, and of those in `total`
        # total:    the sum of the log-likelihood ratios so far
        # order:    how many earlier scores, from 0 to 4, the next prediction may use
        # k:        the segment between knots that held the last reading, where the search starts
        # p, q:     a reading's normal scores under state 0 and under state 1
        # p1 to p4: the earlier values of p, newest first. q1 to q4 are those of q.
        # a0 to a4: the filter's weights for p to p4. b0 to b4 are those for q to q4.
        seen, missing, used, total, order, k, p1, p2, p3, p4, q1, q2, q3, q4 = progress
        knots, curves, baseline = self._knots, self._curves, self._baseline
        centre, low, high, clip = self._centre, self._low, self._high, self._clip
        floor = -clip
        glitch = self._glitch
        n = len(knots)
        loaded = -1  # the order whose weights are in a0 to b4, or -1 for none yet
        for x in readings:
            seen += 1
            # After a reading that cannot be used, the filters start afresh from order 0.
            if x is None or not x <= x:  # None or NaN
                missing += 1
                order = 0
                continue
            x -= centre
            if baseline:
                x -= baseline[(seen - 1) % len(baseline)]
            if not low <= x <= high:  # a glitch
                order = 0
                continue
            # Find the segment k that holds x. Its two ends get the weights s and t.
            while x > knots[k + 1]:
                k += 1
            while x < knots[k]:
                k -= 1
            t = (x - knots[k]) / (knots[k + 1] - knots[k])
            s = 1 - t
            # `curves` has four parts of n values: the knots, p, q, and the log of the slopes'
            # ratio. So adding n moves j to the same segment of the next part.
            j = k + n
            p = s * curves[j] + t * curves[j + 1]
            j += n
            q = s * curves[j] + t * curves[j + 1]
            j += n
            if order != loaded:
                a0, a1, a2, a3, a4, b0, b1, b2, b3, b4, constant = self._filters[order]
                loaded = order
            # u and v are each state's error in predicting the score, scaled so that u * u and v * v
            # are the exponents of the two Gaussian densities.
            u = a0 * p + a1 * p1 + a2 * p2 + a3 * p3 + a4 * p4
            v = b0 * q + b1 * q1 + b2 * q2 + b3 * q3 + b4 * q4
            u *= u
            v *= v
            if u > glitch and v > glitch:  # a jump that neither state explains
                order = 0
                continue
            # From here on, u is the reading's log-likelihood ratio. It has three terms: u - v, the
            # log of the ratio of the errors' standard deviations (`constant`), and the log of the
            # slopes' ratio, which j now points to.
            u += constant - v + s * curves[j] + t * curves[j + 1]
            if u > clip:
                u = clip
            elif u < floor:
                u = floor
            total += u
            used += 1
            if order < 4:
                order += 1
            p4, p3, p2, p1, q4, q3, q2, q1 = p3, p2, p1, p, q3, q2, q1, q
        return seen, missing, used, total, order, k, p1, p2, p3, p4, q1, q2, q3, q4


class Stream:
    """Decides one window in constant memory. Readings that have not come yet count as missing."""

    def __init__(self, detector: Test) -> None:
        self._detector = detector
        self._progress = _EMPTY  # which only the detector's methods change

    def push(self, reading: "float | None") -> None:
        """Add the next reading. Raise ValueError if the window already has all its readings."""
        # The first item of the tuple `_progress` counts the readings so far.
        if self._progress[0] == self._detector.samples:
            raise ValueError("the window is full")
        self._progress = self._detector._feed(self._progress, (reading,))

    def statistic(self) -> float:
        """Return the statistic so far, or NaN if too many readings are missing."""
        return self._detector._finish(self._progress)

    def decide(self) -> "int | None":
        """Return the bit so far, or None if too many readings are missing."""
        return self._detector._bit(self.statistic())
