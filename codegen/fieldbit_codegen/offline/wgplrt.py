"""WGPLRT's offline phase.

Its two quadratic forms fold into one, c + bᵀx + xᵀQx, and Q is nearly banded. The full form
keeps every diagonal and is exactly the paper's −log Λ; the compact forms keep fewer.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.signal import Signal
from fieldbit_codegen.offline import laplace
from fieldbit_codegen.offline.centring import Centring
from fieldbit_codegen.offline.tables import NotApplicable, Tables

MAX_SAMPLES = 1024


def candidate_tables(
    signal: Signal, frame: Centring, examples: Callable[[int], list[Array]]
) -> Iterator[Tables]:
    profile = frame.profile
    if profile.kind != "point":
        raise NotApplicable("wgplrt is for point sensors")
    if profile.samples > MAX_SAMPLES:
        raise NotApplicable(f'wgplrt takes at most {MAX_SAMPLES} samples; use test = "copula"')
    constant, linear, matrix = _fold(signal, frame)
    limits = frame.possible_range(signal)
    samples = profile.samples
    # Off-diagonals count twice, as only those above the diagonal are kept.
    upper = 2 * np.triu(matrix, 1) + np.diag(np.diag(matrix))

    def banded(width: int) -> Tables:
        rows = [np.r_[linear[i], upper[i, i : i + width]] for i in range(samples)]
        own = {"WIDTH": width, "FORM": np.concatenate([[constant], *rows]).astype(np.float32)}
        return Tables("wgplrt", _form_name(width, samples), frame, limits, samples // 10, own, twin)

    yield banded(samples)
    width = 1
    while width < samples:
        yield banded(width)
        width += 1 + width // 16


def _form_name(width: int, samples: int) -> str:
    if width == samples:
        return "full"
    return "1 diagonal" if width == 1 else f"{width} diagonals"


def _fold(signal: Signal, frame: Centring) -> tuple[float, Array, Array]:
    samples = frame.profile.samples
    constant, linear, matrix = 0.0, np.zeros(samples), np.zeros((samples, samples))
    for state, sign in enumerate((1, -1)):
        try:
            gaussian = laplace.approximate(signal.hypotheses[state], frame.profile)
        except laplace.LaplaceFails as failure:
            raise NotApplicable(
                f"wgplrt cannot use signal.h{state}.warp, because {failure}. Use "
                'test = "auto" or "copula", or a warp with a smooth peak inside its range'
            ) from None
        mode = frame.from_signal(gaussian.mode)
        precision = gaussian.precision * frame.profile.gain**2
        constant += sign * (0.5 * float(mode @ precision @ mode) - gaussian.log_scale)
        linear -= sign * precision @ mode
        matrix += sign * 0.5 * precision
    return constant, linear, matrix


def twin(own: dict[str, Any], x: Array) -> Array:
    samples, form = x.shape[1], own["FORM"]
    # Column 0 is the linear term, and column j + 1 the weight of x[j].
    rows, columns = np.indices((samples, samples + 1))
    stored = (columns == 0) | ((columns > rows) & (columns <= rows + own["WIDTH"]))
    table = np.zeros(stored.shape, x.dtype)
    table[stored] = form[1:]
    return form[0] + ((x @ table[:, 1:].T + table[:, 0]) * x).sum(axis=1)
