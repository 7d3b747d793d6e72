"""Wrong bits on Experiment 1's signals: against noise, with gaps, and with a glitch."""

import numpy as np

from fieldbit.deployment.examples import write_example
from fieldbit_codegen.calibration.rates import error_rates
from fieldbit_codegen.calibration.selection import Simulator, compare_detectors
from fieldbit_codegen.config.load import read_config
from tests.benchmarks.report import show


def rates_on(tables, windows):
    """Return (p01, p11) on an array of windows for each state."""
    return error_rates(*map(tables.statistics, windows), tables.threshold)


def run(scratch):
    write_example(scratch, "synthetic")
    config = read_config(scratch)
    for name, profile in config.profiles.items():
        for noise in (0.1, 0.316, 0.707, 1.58):
            simulator = Simulator(config.signal, profile.model_copy(update={"noise_std": noise}))
            winner, trials = compare_detectors(simulator, lambda *_: None)
            for detector, trial in trials.items():
                p01, p11 = rates_on(trial.tables, simulator.holdout)
                mark = " (chosen)" if trial is winner else ""
                show(f"{name}, noise {noise}: {detector}{mark}", (p01 + 1 - p11) / 2)
                if noise == 0.1 and (name, detector) != ("point", "nlrt"):
                    show_rates_with_faults(
                        trial.tables, [windows[:10_000] for windows in simulator.holdout]
                    )


def show_rates_with_faults(tables, clean):
    """Show the error rates when some readings of each window are missing or wild."""
    order = np.random.default_rng(0).random(clean[0].shape).argsort(axis=1)
    cases = [(0, np.nan), (2, np.nan), (tables.max_missing, np.nan), (1, 85), (1, 20)]
    for count, value in cases:
        p01, p11 = rates_on(tables, [np.where(order < count, value, windows) for windows in clean])
        show(
            f"    with {count} of 50 {'missing' if np.isnan(value) else f'at {value}'}: p01",
            p01,
            f"p11 {p11:.4f}",
        )
