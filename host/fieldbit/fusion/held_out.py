"""What the fusion says at each sensor's site without that sensor's bit."""

import numpy as np

from fieldbit.fusion.moments import Channels
from fieldbit.fusion.sblue import MOST_EXACT
from fieldbit.fusion.solving import invert
from fieldbit.fusion.tiles import Tiling
from fieldbit_codegen.model.base import Array


def held_out_states(channels: Channels, bits: Array) -> np.ndarray:
    """The state at each site, from the other sensors' bits (NaN where silent)."""
    if len(channels) <= MOST_EXACT:
        return _latent(channels, bits) >= channels.field.threshold
    latent = np.empty(len(channels))
    for tile in Tiling(channels.positions, channels.field.kernel).tiles:
        members = tile.members
        latent[members[: tile.own]] = _latent(channels[members], bits[members])[: tile.own]
    return latent >= channels.field.threshold


def _latent(channels: Channels, bits: Array) -> Array:
    latent = channels.field.mean_at(channels.sites)
    heard = np.flatnonzero(~np.isnan(bits))
    if not len(heard):
        return latent
    reporting = channels[heard]
    precision, cross = invert(reporting.covariance()), reporting.cross(channels.positions)
    weights = precision @ (bits[heard] - reporting.mean)
    departure = weights @ cross
    # Removing sensor i takes its column of the precision matrix out of the weights.
    departure[heard] -= (precision * cross[:, heard]).sum(axis=0) * weights / np.diag(precision)
    return latent + (departure if len(heard) > 1 else np.where(np.isnan(bits), departure, 0))


def held_out_by_window(
    channels: Channels, sensor: np.ndarray, window: np.ndarray, bits: Array
) -> Array:
    """`held_out_states` for a list of decisions from many windows."""
    states = np.empty(len(bits))
    order = np.argsort(window, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(window[order])) + 1):
        states[rows] = held_out_states(channels[sensor[rows]], bits[rows])
    return states
