"""The public face of the fusion."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

from fieldbit.fusion.exact import Exact
from fieldbit.fusion.local import Local
from fieldbit.fusion.moments import Channels
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import FieldModel

MOST_EXACT = 3000
Method = Literal["auto", "exact", "local"]


@dataclass(frozen=True, eq=False)
class Estimate:
    """One value for each point. `risk` is the expected squared error of `latent`."""

    latent: Array
    risk: Array
    probability: Array
    state: NDArray[np.int8]
    reporting: int
    method: str


class SBlue:
    """The spatial best linear unbiased estimator of a field, from sensors that each send a bit.

    `sites` is (n, 2). `p01` and `p11`, one for all sensors or one each, are P(bit = 1) in state 0
    and in state 1. Method "auto" is exact up to 3,000 sensors and local beyond.
    """

    def __init__(
        self,
        field: FieldModel,
        sites: ArrayLike,
        p01: ArrayLike,
        p11: ArrayLike,
        method: Method = "auto",
    ) -> None:
        if method not in ("auto", "exact", "local"):
            raise ValueError(f'method must be "auto", "exact" or "local", not {method!r}')
        sites = _points(sites, "sites").reshape(-1, 2)
        self._channels = Channels(
            field, sites, _rates(p01, "p01", len(sites)), _rates(p11, "p11", len(sites))
        )
        self._method = method
        local = method == "local" or (method == "auto" and len(sites) > MOST_EXACT)
        self._form = (Local if local else Exact)(self._channels)

    def at(self, points: ArrayLike) -> "Predictor":
        """For many windows at the same `points`, (..., 2). The first pays for the offline phase."""
        return Predictor(self, _points(points, "points"))

    def estimate(self, bits: ArrayLike, points: ArrayLike) -> Estimate:
        """The field at `points`. `bits` has a 0 or 1 for each sensor, or NaN or None if silent."""
        return self.at(points).estimate(bits)


class Predictor:
    """An `SBlue` at fixed points. It keeps the offline phase, within a bounded amount of memory."""

    def __init__(self, fusion: SBlue, points: Array) -> None:
        self._fusion, self._points = fusion, points
        flat, field = points.reshape(-1, 2), fusion._channels.field
        self._mean = field.mean_at(flat)
        self._online = fusion._form.at(field.embed(flat))

    def estimate(self, bits: ArrayLike) -> Estimate:
        channels = self._fusion._channels
        field, bits = channels.field, np.asarray(bits, dtype=float)
        if bits.shape != (len(channels),):
            raise ValueError(f"bits must have shape ({len(channels)},), not {bits.shape}")
        silent = np.isnan(bits)
        if not (silent | (bits == 0) | (bits == 1)).all():
            raise ValueError("each bit must be 0 or 1, or NaN or None for a silent sensor")
        reporting = len(bits) - int(np.count_nonzero(silent))
        if not reporting:
            departure: Array = np.zeros(len(self._mean))
            explained = departure
        elif 3 * reporting < len(bits):  # so few that starting over is quicker
            few = channels[~silent]
            fusion = SBlue(field, few.sites, few.p01, few.p11, self._fusion._method)
            return fusion.estimate(bits[~silent], self._points)
        else:
            departure, explained = self._online(np.where(silent, 0, bits - channels.mean), silent)
        latent = self._mean + departure
        risk = np.maximum(field.variance - explained, 1e-12 * field.variance)
        above = latent - field.threshold
        layers = latent, risk, ndtr(above / np.sqrt(risk)), (above >= 0).view(np.int8)
        # The empty index makes a single point's values plain numbers.
        shaped: list[Any] = [layer.reshape(self._points.shape[:-1])[()] for layer in layers]
        return Estimate(
            shaped[0], shaped[1], shaped[2], shaped[3], reporting, self._fusion._form.name
        )


def _points(values: ArrayLike, name: str) -> Array:
    points = np.array(values, dtype=float)
    points = points.reshape(0, 2) if points.size == 0 else points
    if points.shape[-1:] != (2,) or not np.isfinite(points).all():
        raise ValueError(f"{name} must be finite (x, y) pairs, of shape (..., 2)")
    return points


def _rates(values: ArrayLike, name: str, count: int) -> Array:
    rates = np.array(values, dtype=float)
    if rates.shape not in ((), (count,)) or not ((rates >= 0) & (rates <= 1)).all():
        raise ValueError(f"{name} must be one probability, or one for each of the {count} sensors")
    return np.broadcast_to(rates, count)
