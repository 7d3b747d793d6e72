"""A `[profiles.NAME]` section: one kind of sensor and the detector that it runs."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from fieldbit_codegen.model.base import Array, Frozen, Integer, Number, Positive, Probability
from fieldbit_codegen.model.signal import Sampling

Summary = Literal["acf", "mean", "variance", "skewness", "kurtosis", "mode"]


class NlrtOptions(Frozen):
    """NLRT's settings. The defaults are the paper's, which calls `windows` J.

    `windows` are simulated for each state, and those whose summaries lie within `delta` of the
    observed window's are counted. `epsilon` is added to both counts.
    """

    summaries: tuple[Summary, ...] = Field(("acf",), min_length=1)
    lags: tuple[Integer, ...] = Field((1, 2, 3, 4), min_length=1, max_length=16)
    distance: Literal["euclidean", "manhattan", "chebyshev"] = "euclidean"
    delta: Positive = 0.1
    epsilon: Positive = 0.1
    windows: Integer = Field(10_000, ge=16, le=30_000, validation_alias="J")

    @field_validator("lags")
    @classmethod
    def _check_lags_are_positive(cls, lags: tuple[int, ...]) -> tuple[int, ...]:
        if min(lags) < 1:
            raise ValueError("each lag must be 1 or more")
        return lags


class CopulaOptions(Frozen):
    """The copula detector's settings.

    `clip` limits one reading's log-likelihood ratio. If it is None, the build chooses the lowest
    limit that loses no accuracy.
    """

    clip: Positive | None = None


class Measured(Frozen):
    """A threshold and error rates from real windows, which replace the simulated ones.

    `windows` is how many windows they were measured on. `fingerprint` is the `Config.fingerprint`
    at that time, and they are valid while it is unchanged.
    """

    threshold: Number
    p01: Probability
    p11: Probability
    windows: Integer = Field(ge=1)
    fingerprint: str
    usual: tuple[Number, Number] | None = None  # the range of nearly all windows' mean readings
    span: tuple[Integer, Integer] | None = None  # the pilot's first and last window


class ProfileSettings(Frozen):
    """The keys of a profile that the user chooses. `fit` fills in a sampling that is None."""

    kind: Literal["point", "integral"] | None = None
    samples: Integer | None = Field(None, ge=2, le=4096)
    duration: Positive | None = None
    times: tuple[Number, ...] = ()
    form: Literal["compact", "full"] = "compact"
    max_table_bytes: Integer | None = Field(None, gt=0)
    nlrt: NlrtOptions = NlrtOptions()

    def kind_for(self, name: str) -> Literal["point", "integral"]:
        """Return `kind`, or if it is not set, the kind that the profile's name suggests."""
        return self.kind or ("integral" if "integral" in name.lower() else "point")


class Profile(Sampling, ProfileSettings):
    """A whole profile: how its sensors sample, and which detector they run (`test`).

    `alpha` fixes the false-positive rate. The values that the signal's model describes are
    offset + gain · (reading − baseline), where `baseline` has a value for each slot.
    """

    test: Literal["auto", "wgplrt", "nlrt", "copula", "learned"] = "auto"
    alpha: Probability | None = None
    baseline: tuple[Number, ...] = ()
    gain: Number = 1.0
    offset: Number = 0.0
    copula: CopulaOptions = CopulaOptions()
    measured: Measured | None = None

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        """Raise ValueError for a gain of 0, too long a baseline, or an unsuitable detector."""
        if self.gain == 0:
            raise ValueError("gain = 0 would erase every reading; use another value")
        if len(self.baseline) > self.samples:
            raise ValueError(
                f"baseline has {len(self.baseline)} values, but a window has only "
                f"{self.samples} samples; shorten it"
            )
        if self.test == "wgplrt" and self.kind == "integral":
            raise ValueError('wgplrt is for point sensors; use test = "auto", "copula" or "nlrt"')
        return self

    def _baseline(self) -> Array:
        """Return the baseline of each slot. A `baseline` shorter than the window is repeated."""
        return np.resize(self.baseline or (0.0,), self.samples)

    def to_signal(self, readings: Array) -> Array:
        """Convert raw readings, (..., samples), to values of the signal's model."""
        return self.offset + self.gain * (readings - self._baseline())

    def to_readings(self, values: Array) -> Array:
        """Convert values of the signal's model, (..., samples), to raw readings."""
        return (values - self.offset) / self.gain + self._baseline()
