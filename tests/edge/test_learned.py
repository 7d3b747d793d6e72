"""The learned detector: the same answer on every runtime, also with gaps and glitches."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldbit_codegen.config.profile import Profile
from fieldbit_codegen.model.normal_scores import NormalScoreTransform
from fieldbit_codegen.offline.learned import tables_of
from fieldbit_codegen.offline.training import RidgeTrainer
from tests.support.lengths import soak
from tests.support.runtimes import decide_on, run_script, write_tables
from tests.support.weather import NETWORK

READINGS, DAMP = NETWORK.readings.reshape(-1, 24), NETWORK.damp.ravel()


def train(readings, truth=DAMP, cycle=None):
    """Return trained tables, with the median statistic as threshold, and the training result."""
    samples, truth = readings.shape[1], truth[: len(readings)]
    profile = Profile(kind="point", samples=samples, duration=1, noise_std=0)
    scores, fold = (
        NormalScoreTransform.from_sample(truth).to_score(truth),
        np.arange(len(truth)) % 160 // 32,
    )
    result = RidgeTrainer(readings, profile, cycle or samples).fit(scores, fold)
    tables = tables_of(result.weights, profile)
    return replace(tables, threshold=float(np.float32(np.nanmedian(result.statistics)))), result


@pytest.fixture(scope="module")
def tables():
    return train(READINGS)[0]


SHAPES = {
    "a day": (READINGS, 24),
    "a week": (NETWORK.readings[:, :154].reshape(-1, 168), 24),
    "the longest": (np.resize(READINGS.round(1), (100, 4096)), 4096),
    "ten days": (np.resize(READINGS, (100, 256)), 256),
    "odd": (READINGS[:, :13], 13),
    "two readings": (READINGS[:, [3, 15]], 2),
    "pascals": (101325 + 10 * READINGS, 24),
    "mostly dry": ((READINGS - 22).clip(min=0).round(1), 24),
}


@pytest.mark.parametrize("runtime", ["unix", "ulab"])
@pytest.mark.parametrize("shape", [soak(s) if s == "the longest" else s for s in SHAPES])
def test_boards_give_the_statistic_that_was_trained(runtime, shape, tmp_path):
    readings, cycle = SHAPES[shape]
    readings = readings[:800].copy()
    readings[3::20, 1] = readings[4::20, -1] = readings[5::40, ::2] = np.nan
    tables, result = train(readings, cycle=cycle)
    assert tables.size <= 8192
    write_tables(tables, tmp_path)
    statistics, bits = decide_on(runtime, readings[:100], tmp_path)
    assert {0, 1, None} == set(bits)
    for expected in (result.statistics[:100], tables.statistics(readings[:100])):
        np.testing.assert_allclose(np.array(statistics, float), expected, atol=2e-3)


@pytest.mark.parametrize("shape", ["a day", "pascals", "mostly dry"])
def test_single_precision_throughout_changes_hardly_a_decision(shape):
    readings = SHAPES[shape][0][:1000]
    tables = train(readings)[0]
    detector, in_float64 = tables.detector(), tables.statistics(readings)
    # The board's own code. NumPy keeps float32 through arithmetic with Python's floats.
    in_float32 = [detector.statistic(list(row)) for row in readings.astype(np.float32)]
    assert np.abs(in_float32 - in_float64).max() < 0.01 * in_float64.std()


def test_it_compiles_loads_and_decides_in_a_64_kb_heap(tables, tmp_path):
    write_tables(tables, tmp_path)
    window = READINGS[0].tolist()
    script = (
        "import fieldbit_edge, fieldbit_tables\n"
        f"print(fieldbit_edge.load(fieldbit_tables).decide({window}))"
    )
    assert run_script("unix", script, tmp_path, heap="64k") == tables.detector().decide(window)


@given(
    st.integers(0, len(READINGS) - 1),
    st.sets(st.integers(0, 23), min_size=1, max_size=4),
    st.sampled_from([85, -127, 999.9, np.inf, np.nan]),
)
def test_a_glitch_is_a_gap_and_a_few_gaps_change_little(tables, row, slots, glitch):
    detector, clean = tables.detector(), READINGS[row].tolist()
    gappy, spoiled = (
        [v if i not in slots else x for i, v in enumerate(clean)] for x in (None, glitch)
    )
    assert detector.statistic(spoiled) == detector.statistic(gappy)
    assert detector.statistic(gappy) == pytest.approx(detector.statistic(clean), abs=0.5)


def test_a_spike_within_the_years_range_is_a_gap_but_a_sustained_step_is_not(tables):
    detector, flat = tables.detector(), [0.0] * 24
    assert detector.statistic([*flat[:23], 70]) == detector.statistic(flat)
    assert detector.statistic([*flat[:14], *[70] * 10]) != detector.statistic(flat)
    assert detector.decide([*flat[:14], *[70] * 10]) is not None


@given(st.lists(st.floats(-40, 80), min_size=24, max_size=24))
def test_no_window_takes_the_statistic_far_beyond_the_pilots(tables, window):
    statistic = tables.detector().statistic(window)
    assert np.isnan(statistic) or abs(statistic) < 10


def test_where_the_mean_is_the_truth_the_detector_is_a_threshold_on_it():
    truth = np.exp(READINGS.mean(axis=1) / 4)
    result = train(READINGS, truth)[1]
    assert np.mean((result.out_of_fold > 0) != (truth > np.median(truth))) < 0.005


def test_out_of_fold_scores_of_pure_noise_say_nothing():
    truth = np.random.default_rng(0).normal(size=len(READINGS))
    assert abs(np.corrcoef(train(READINGS, truth)[1].out_of_fold, truth)[0, 1]) < 0.06
