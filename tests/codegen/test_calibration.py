"""Thresholds, error rates, and what "auto" chooses."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score

from fieldbit_codegen.calibration import rates
from fieldbit_codegen.calibration.selection import Simulator, Trial, compare_detectors
from fieldbit_codegen.config.load import read_config
from fieldbit_codegen.model.signal import simulate_windows
from tests.support.lengths import soak
from tests.support.models import MODELS, write_model

STATISTICS = st.lists(st.integers(-8, 8).map(float) | st.floats(-99, 99, width=32), min_size=1).map(
    np.array
)


@given(STATISTICS, STATISTICS, st.floats(0.01, 0.99))
def test_alpha_is_never_exceeded_and_rates_are_never_certain(under0, under1, alpha):
    threshold = rates.choose_threshold(under0, under1, alpha)
    assert np.mean(under0 > threshold) <= alpha + 1e-9
    assert all(0 < rate < 1 for rate in rates.error_rates(under0, under1, threshold))
    labels = np.r_[np.zeros(len(under0)), np.ones(len(under1))]
    assert rates.auc(under0, under1) == pytest.approx(roc_auc_score(labels, np.r_[under0, under1]))


def test_without_alpha_the_threshold_is_where_the_densities_cross():
    rng = np.random.default_rng(0)
    assert rates.choose_threshold(
        rng.normal(0, 1, 40_000), rng.normal(3, 1, 40_000), None
    ) == pytest.approx(1.5, abs=0.05)


def check_auto(signal, profile):
    """Auto is no worse than the paper's full detector, and its rates hold on windows drawn here."""
    simulator = Simulator(signal, profile.model_copy(update={"test": "auto", "alpha": None}), 5000)
    winner, results = compare_detectors(simulator, lambda *_: None)
    rng = np.random.default_rng(77)
    windows = [
        profile.to_readings(simulate_windows(h, profile, 5000, rng)) for h in signal.hypotheses
    ]

    def measure(tables, windows):
        return np.array(rates.error_rates(*map(tables.statistics, windows), tables.threshold))

    stated, observed = measure(winner.tables, simulator.holdout), measure(winner.tables, windows)
    standard_error = np.sqrt(2 * observed * (1 - observed) / 5000)
    assert (np.abs(stated - observed) <= 4 * standard_error + 1e-3).all()
    paper_detector = "wgplrt" if profile.kind == "point" else "nlrt"
    if isinstance(results[paper_detector], Trial):
        paper_tables = Trial.run(simulator.full_tables(paper_detector), simulator).tables
        paper_rates = measure(paper_tables, windows)
        assert (np.diff(paper_rates) - np.diff(observed)) / 2 <= 0.01  # about two standard errors
    return winner.tables


@pytest.mark.parametrize("kind", ["point", soak("integral")])
@pytest.mark.parametrize("noise", [0.316, *map(soak, (0.1, 0.707, 1.58))])
def test_auto_is_never_worse_than_the_papers_detector_at_any_noise(built, kind, noise):
    config = read_config(built("paper"))
    chosen = check_auto(
        config.signal, config.profiles[kind].model_copy(update={"noise_std": noise})
    )
    assert chosen.test == "copula" or noise > 1


@pytest.mark.parametrize("kind", ["point", "integral"])
@pytest.mark.parametrize("model", list(MODELS)[1:])
@pytest.mark.soak
def test_auto_is_never_worse_on_other_warps_and_kernels(tmp_path, model, kind):
    config = read_config(write_model(tmp_path, model, [kind]))
    assert check_auto(config.signal, config.profiles[kind]).test != "nlrt"


@pytest.mark.soak
def test_auto_is_never_worse_on_singapore(built):
    config = read_config(built("singapore"))
    assert check_auto(config.signal, config.profiles["point"]).size <= 9 * 1024
