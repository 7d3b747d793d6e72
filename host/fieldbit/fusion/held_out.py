"""Leave-one-out cross-validation: the fusion at each sensor's site, without that sensor's bit."""

import numpy as np

from fieldbit.fusion.channels import Channels
from fieldbit.fusion.sblue import MAX_EXACT_CHANNELS
from fieldbit.fusion.solving import precision_matrix
from fieldbit_codegen.model.base import Array


def leave_one_out_states(channels: Channels, bits: Array) -> np.ndarray:
    """Return the state at each sensor's site, as predicted from the other sensors' bits.

    `bits`, (n,), is NaN where a sensor is silent. The result, (n,), is true for state 1. In a fleet
    that is too large for exact S-BLUE, each site is predicted only from the sensors in and around
    its tile.
    """
    if len(channels) <= MAX_EXACT_CHANNELS:
        latent = _leave_one_out_latent(channels, bits)
    else:
        latent = np.empty(len(channels))
        for tile in channels.tiling().tiles:
            # A tile's `members` are the indices of the sensors in and around its box.
            at_members = _leave_one_out_latent(channels[tile.members], bits[tile.members])
            # Keep the results for the `core`: the sensors in the box, which come first.
            latent[tile.core] = at_members[: tile.core_size]
    return latent >= channels.field.gaussian_threshold


def _leave_one_out_latent(channels: Channels, bits: Array) -> Array:
    """Return the latent estimate at each site from the other bits, (n,), on the Gaussian scale.

    `bits`, (n,), is NaN where a sensor is silent. Let P be the bits' precision matrix, r the bits
    minus their means, and C the bits' covariance with the field at the sites. The dual kriging
    weights are α = P r, and the estimate from all bits departs from the field's mean by αᵀ C.

    Leaving out sensor i lowers the estimate at its own site by (P C)[i, i] α[i] / P[i, i]. So one
    precision matrix serves all the sites.
    """
    prior = channels.field.truth_at(channels.sites)
    reporting = np.flatnonzero(~np.isnan(bits))
    if not len(reporting):
        return prior.mean
    reporting_channels = channels[reporting]
    precision = precision_matrix(reporting_channels.covariance())
    cross_covariance = reporting_channels.cross(prior)  # C, (reporting, n)
    dual_weights = precision @ (bits[reporting] - reporting_channels.mean)
    departure = dual_weights @ cross_covariance

    # (P C)[i, i]: the kriging weight of each sensor's bit at the sensor's own site.
    weight_at_own_site = (precision * cross_covariance[:, reporting]).sum(axis=0)
    departure[reporting] -= weight_at_own_site * dual_weights / np.diag(precision)
    if len(reporting) == 1:
        # No bit is left, so the departure is exactly zero. A rounding error could flip the state.
        departure[reporting] = 0
    return prior.mean + departure
