"""What the fusion says at each sensor's site without that sensor's bit."""

import numpy as np

from fieldbit.fusion.channels import Channels
from fieldbit.fusion.sblue import MOST_EXACT
from fieldbit.fusion.solving import invert
from fieldbit_codegen.model.base import Array


def held_out_states(channels: Channels, bits: Array) -> np.ndarray:
    """The state at each site, from the other sensors' bits (NaN where silent)."""
    if len(channels) <= MOST_EXACT:
        return _latent(channels, bits) >= channels.field.gaussian_threshold
    latent = np.empty(len(channels))
    for tile in channels.tiling().tiles:
        members = tile.members
        latent[members[: tile.own]] = _latent(channels[members], bits[members])[: tile.own]
    return latent >= channels.field.gaussian_threshold


def _latent(channels: Channels, bits: Array) -> Array:
    truth = channels.field.truth_at(channels.sites)
    heard = np.flatnonzero(~np.isnan(bits))
    if not len(heard):
        return truth.mean
    reporting = channels[heard]
    precision, cross = invert(reporting.covariance()), reporting.cross(truth)
    weights = precision @ (bits[heard] - reporting.mean)
    departure = weights @ cross
    # Removing sensor i takes its column of the precision matrix out of the weights.
    departure[heard] -= (precision * cross[:, heard]).sum(axis=0) * weights / np.diag(precision)
    if len(heard) == 1:  # exactly nothing is left, not a rounding error that could tip the state
        departure[heard] = 0
    return truth.mean + departure
