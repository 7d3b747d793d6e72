"""Wrong bits on Experiment 1's signals: against noise, with gaps, and with a glitch."""

import numpy as np

from fieldbit.deployment.examples import write_example
from fieldbit_codegen.calibration.rates import error_rates
from fieldbit_codegen.calibration.selection import Simulator, compare
from fieldbit_codegen.config.load import read_config
from tests.benchmarks.report import show


def rates(tables, windows):
    return error_rates(*map(tables.statistics, windows), tables.threshold)


def run(scratch):
    write_example(scratch, "synthetic")
    config = read_config(scratch)
    for name, profile in config.profiles.items():
        for noise in (0.1, 0.316, 0.707, 1.58):
            simulator = Simulator(config.signal, profile.model_copy(update={"noise_std": noise}))
            winner, trials = compare(simulator, lambda *_: None)
            for test, trial in trials.items():
                p01, p11 = rates(trial.tables, simulator.fresh)
                show(
                    f"{name}, noise {noise}: {test}{' (chosen)' * (trial is winner)}",
                    (p01 + 1 - p11) / 2,
                )
                if noise == 0.1 and (name, test) != ("point", "nlrt"):
                    spoil(trial.tables, [windows[:10_000] for windows in simulator.fresh])


def spoil(tables, clean):
    order = np.random.default_rng(0).random(clean[0].shape).argsort(axis=1)
    cases = [(0, np.nan), (2, np.nan), (tables.max_missing, np.nan), (1, 85), (1, 20)]
    for count, value in cases:
        p01, p11 = rates(tables, [np.where(order < count, value, windows) for windows in clean])
        show(
            f"    with {count} of 50 {'missing' if np.isnan(value) else f'at {value}'}: p01",
            p01,
            f"p11 {p11:.4f}",
        )
