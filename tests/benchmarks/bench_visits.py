"""A new window's map after years of monthly visits to 250 sites, beside PyKrige.

PyKrige gets only that window's bits and the states of the latest round.
"""

import time

import numpy as np

from fieldbit.fusion.observations import Observations
from fieldbit.fusion.sblue import Fusion
from fieldbit_codegen.model.field import Grid
from tests.benchmarks.bench_fusion import pykrige
from tests.benchmarks.report import show
from tests.support.seasons import LENGTH, PILOT, SIDE, Season
from tests.support.site_effects import boards

GRID = Grid(x=(0, SIDE), y=(0, SIDE), nx=50, ny=50)
MONTH = 30


def timed(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def run(scratch):
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, SIDE, (250, 2))
    season = Season.draw(sites, np.empty((0, 2)), PILOT + 121 * MONTH, rng)
    field = season.field()
    channels = boards(field, sites).with_references(sites[:1])
    bits, instrument = season.bits(channels), field.to_truth(10 * season.truths[:, :1])
    rounds = season.rounds(np.arange(PILOT, len(bits), MONTH))

    medians, firsts = {}, {}
    for years in (3, 5, 10):
        latest = PILOT + 12 * years * MONTH
        predictor = Fusion(channels, rounds=rounds[rounds.window <= latest]).at(GRID.points())
        month = np.arange(latest, latest + MONTH)
        windows = Observations.of(channels, bits[month], instrument[month], month).each_window()
        seconds = [timed(predictor.fuse, window) for window in windows]
        # The round's own window and the next each run the offline phase.
        firsts[years], medians[years] = sum(seconds[:2]), np.median(seconds)
        show(f"{years} years: a map", 1000 * medians[years], "ms")
        show(f"{years} years: the two maps after a new round", firsts[years], "s")

    latest = PILOT + 60 * MONTH
    visits = rounds[rounds.window == latest]
    points = np.r_[sites, visits.points + 1e-3]  # it cannot take two values at one point
    states = field.to_truth(10 * visits.value) >= field.threshold
    theirs = np.median(
        [
            timed(pykrige, points, np.r_[bits[window], states], GRID, LENGTH, 0.1)
            for window in range(latest, latest + MONTH)
        ]
    )
    show("PyKrige", 1000 * theirs, "ms")
    show("5 years, against PyKrige", theirs / medians[5], "times", least=10)
    mean = (firsts[5] + (MONTH - 2) * medians[5]) / MONTH
    show("the same, with the offline phase spread over a month", theirs / mean, "times")
    show("a map after 10 years, against 3", medians[10] / medians[3], "times", most=1.5)
    show("the offline phase after 10 years, against 3", firsts[10] / firsts[3], "times", most=1.5)
