"""WGPLRT's offline phase (the paper's Algorithm 1), and the twin of its online phase.

WGPLRT is the warped Gaussian process likelihood ratio test. Its statistic, −log Λ in equation (14),
is the difference of two quadratic forms. Here they are combined into one, c + bᵀx + xᵀBx, whose
matrix B is nearly banded. The full form keeps every diagonal of B, and is exactly the paper's
statistic. The compact forms keep fewer.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.signal import Signal
from fieldbit_codegen.offline import laplace
from fieldbit_codegen.offline.centring import Centring
from fieldbit_codegen.offline.tables import DrawExamples, NotApplicable, Tables

MAX_SAMPLES = 1024


def candidate_tables(
    signal: Signal, centring: Centring, draw_examples: DrawExamples
) -> Iterator[Tables]:
    """Yield the full form, and then banded forms from the narrowest to the widest.

    `draw_examples` is not used, but every detector's `candidate_tables` takes it. Raise
    NotApplicable for an integral sensor, for too many samples, or if a state has no Laplace
    approximation.
    """
    profile = centring.profile
    samples = profile.samples
    if profile.kind != "point":
        raise NotApplicable("wgplrt is for point sensors")
    if samples > MAX_SAMPLES:
        raise NotApplicable(f'wgplrt takes at most {MAX_SAMPLES} samples; use test = "copula"')
    constant, linear, matrix = _quadratic_form(signal, centring)  # c, b and B
    limits = centring.possible_range(signal)
    max_missing = samples // 10
    # Only the upper triangle is kept, so the entries off the diagonal count twice.
    upper = 2 * np.triu(matrix, 1) + np.diag(np.diag(matrix))

    def banded_tables(width: int) -> Tables:
        """Return the tables that keep this many diagonals, counting the main diagonal."""
        # FORM is c, and then for each reading i: b[i], and row i of the band from the diagonal on.
        rows = [np.r_[linear[i], upper[i, i : i + width]] for i in range(samples)]
        constants = {"WIDTH": width, "FORM": np.concatenate([[constant], *rows]).astype(np.float32)}
        form = _form_name(width, samples)
        return Tables("wgplrt", form, centring, limits, max_missing, constants, twin)

    yield banded_tables(samples)
    width = 1
    while width < samples:
        yield banded_tables(width)
        width += 1 + width // 16  # every width up to 16, and then ever longer steps


def _form_name(width: int, samples: int) -> str:
    """Return the name that users see for a band of this width."""
    if width == samples:
        return "full"
    return "1 diagonal" if width == 1 else f"{width} diagonals"


def _quadratic_form(signal: Signal, centring: Centring) -> tuple[float, Array, Array]:
    """Return c, b and B such that c + bᵀx + xᵀBx is the statistic, for centred readings x.

    The shape of b is (samples,), and that of B is (samples, samples).
    """
    profile = centring.profile
    constant = 0.0
    linear = np.zeros(profile.samples)
    matrix = np.zeros((profile.samples, profile.samples))
    # The statistic is state 0's negative log-likelihood, less state 1's.
    for state, sign in enumerate((1, -1)):
        try:
            gaussian = laplace.approximate(signal.hypotheses[state], profile)
        except laplace.LaplaceFails as failure:
            raise NotApplicable(
                f"wgplrt cannot use signal.h{state}.warp, because {failure}. Use "
                'test = "auto" or "copula", or a warp with a smooth peak inside its range'
            ) from None
        # The state's signal is approximately Gaussian around `gaussian.mode`. Convert that Gaussian
        # to centred readings. One unit of a reading is `gain` units of the signal.
        mode = centring.from_signal(gaussian.mode)
        precision = gaussian.precision * profile.gain**2
        # The state's negative log-likelihood is ½ (x − mode)ᵀ precision (x − mode) − log_scale.
        # Expand it in powers of x.
        constant += sign * (0.5 * float(mode @ precision @ mode) - gaussian.log_scale)
        linear -= sign * precision @ mode
        matrix += sign * 0.5 * precision
    return constant, linear, matrix


def twin(constants: dict[str, Any], x: Array) -> Array:
    """Return c + bᵀx + xᵀBx for each window x.

    FORM holds c, and then a row for each reading i. That row holds b[i], and then the coefficients
    of x[i] · x[j] for j from i to i + WIDTH − 1. The last rows are shorter, since j must stay
    within the window.
    """
    samples = x.shape[1]
    form = constants["FORM"]
    # Unpack FORM's rows into a dense array. In row i, column 0 holds b[i], and column j + 1 holds
    # the coefficient of x[i] · x[j]. The mask is filled row by row, which is also FORM's order.
    rows, columns = np.indices((samples, samples + 1))
    in_band = (columns > rows) & (columns <= rows + constants["WIDTH"])
    dense = np.zeros(in_band.shape, x.dtype)
    dense[(columns == 0) | in_band] = form[1:]
    linear, upper = dense[:, 0], dense[:, 1:]
    return form[0] + ((x @ upper.T + linear) * x).sum(axis=1)
