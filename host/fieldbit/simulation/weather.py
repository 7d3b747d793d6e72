"""Makes up weather, for a deployment that has no model to draw from.

The truth is like humidity, and the reading like a temperature. Where the truth is high, the reading
is lower and swings less through the day, but it has errors of its own. Until they are given units,
all the parts are in standard deviations of the truth.
"""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.logs.series import Series
from fieldbit.simulation.boards import slot_times_ms
from fieldbit_codegen.config.schedule import DAY_SECONDS, Schedule
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.draws import draw_fields
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.model.kernels import Kernel

_USUAL_TRUTH = 75.0  # unless the deployment has a threshold
_TRUTH_SPREAD = 0.125  # as a share of the usual truth
_TRUTHS_PER_WINDOW = 24
_WARMEST_HOUR = 15


def make_weather(
    deployment: Deployment, windows: Sequence[int], central: int, rng: np.random.Generator
) -> dict[int, Series]:
    """Return each sensor's readings and truths in these windows, by its position in sensors.csv.

    At the sensor `central`, the truth is as often above the deployment's threshold as below it, so
    that an instrument there sees both states.
    """
    config, sites = deployment.config, deployment.sites
    kernel_length = _extent(deployment) / 3

    def draw(count: int, regional: float, spatial: float, local: float) -> Array:
        """Return `count` fields with parts of these sizes, as (sensors, count, 1)."""
        field = FieldModel(
            kernel=Kernel(type="matern32", length=kernel_length, std=spatial),
            shared_std=regional,
            local_std=local,
            coordinates=config.layout.coordinates,
        )
        return np.array(list(islice(draw_fields(field, sites.xy, rng), count))).T[..., None]

    lasting = draw(1, regional=0, spatial=0.35, local=0.2)
    truth = lasting + draw(len(windows), regional=0.65, spatial=0.55, local=0.2)
    truth -= np.median(truth[central])
    # What each sensor responds to: the truth, with a lasting error and one for each window.
    sensed = truth + draw(1, regional=0, spatial=0.1, local=0.15)
    sensed += draw(len(windows), regional=0.3, spatial=0.2, local=0.25)
    level = 15 - 3 * sensed + draw(len(windows), regional=1, spatial=0.4, local=0.2)
    swing = 4 * np.exp(-0.3 * sensed)

    usual_truth = _USUAL_TRUTH if config.layout.threshold is None else config.layout.threshold
    truth_spread = _TRUTH_SPREAD * abs(usual_truth) or 1
    truth_times, truth_cycle = _daily_cycle(config.window, windows, _TRUTHS_PER_WINDOW)
    # The truth varies around each window's mean, so a spot reading is only near that mean.
    truth_cycle -= truth_cycle.mean(axis=1, keepdims=True)
    series_by_sensor = {}
    for profile in config.profile_settings:
        sampling = config.sampling(profile)
        times, cycle = _daily_cycle(
            config.window, windows, sampling.samples, sampling.slot_shares()
        )
        for sensor in sites.positions_with_profile(profile).tolist():
            readings = rng.normal(level[sensor] + swing[sensor] * cycle, 0.2)
            truths = usual_truth + truth_spread * rng.normal(truth[sensor] - 0.3 * truth_cycle, 0.1)
            series_by_sensor[sensor] = Series(
                times, readings.round(2).ravel(), truth_times, truths.ravel()
            )
    return series_by_sensor


def positions_of_sites(deployment: Deployment) -> Array:
    """Return the sites as positions between which distance is Euclidean, as kernels need."""
    any_kernel = Kernel(type="matern32", length=1)
    field = FieldModel(kernel=any_kernel, coordinates=deployment.config.layout.coordinates)
    return field.embed(deployment.sites.xy)


def _extent(deployment: Deployment) -> float:
    """Return the distance across the sites, or 1 if they are all at one point."""
    return float(np.linalg.norm(np.ptp(positions_of_sites(deployment), axis=0))) or 1


def _daily_cycle(
    schedule: Schedule, windows: Sequence[int], samples: int, shares: Array | None = None
) -> tuple[Array, Array]:
    """Return the Unix time of each slot, flat, and the daily cycle then, as (windows, samples).

    The cycle is 1 in the afternoon and -1 before dawn, at the UTC offset of the schedule's start.
    """
    times = slot_times_ms(schedule, windows, samples, shares) / 1000
    warmest = schedule.start.replace(hour=_WARMEST_HOUR, minute=0, second=0).timestamp()
    cycle = np.cos(2 * np.pi * (times - warmest) / DAY_SECONDS)
    return times, cycle.reshape(len(windows), samples)
