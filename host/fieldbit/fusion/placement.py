"""Chooses the next sites, one at a time, each to lower the mean Bayes risk the most."""

import numpy as np
from scipy.linalg import blas

from fieldbit.fusion.channels import Channels
from fieldbit.fusion.solving import inverse_root
from fieldbit_codegen.model.base import Array


def choose_sites(fleet: Channels, candidates: Channels, cells: Array, count: int) -> list[int]:
    """Positions among `candidates`, the most useful first. No candidate is chosen twice."""
    targets = fleet.field.truth_at(cells)
    # What is left of each candidate's bit once the fleet's bits are known: its variance, and its
    # covariance with the field at each cell.
    known = np.empty((0, len(candidates)))
    cross = candidates.cross(targets)
    if len(fleet):
        root = inverse_root(fleet.covariance())
        known = root @ fleet.covariance_with(candidates)
        cross -= known.T @ (root @ fleet.cross(targets))
    variance = candidates.variance - (known * known).sum(axis=0)
    chosen: list[int] = []
    for _ in range(count):
        benefit = np.einsum("ij,ij->i", cross, cross) / variance.clip(min=1e-9)
        benefit[chosen] = -1
        best = int(benefit.argmax())
        chosen.append(best)
        scale = np.sqrt(max(variance[best], 1e-9))
        between = candidates[np.array([best])].covariance_with(candidates)[0]
        update = (between - known[:, best] @ known) / scale
        cross = blas.dger(-1, cross[best] / scale, update, a=cross.T, overwrite_a=True).T
        variance -= update * update
        known = np.vstack([known, update])
    return chosen
