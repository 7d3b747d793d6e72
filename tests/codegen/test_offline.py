"""The offline phases, against the paper's formulas written out literally."""

import numpy as np
import pytest
from scipy import linalg, optimize, stats
from scipy.spatial import KDTree

import fieldbit_edge
from fieldbit_codegen.build import load_tables
from fieldbit_codegen.calibration.selection import Simulator, Trial
from fieldbit_codegen.config.load import read_config
from fieldbit_codegen.model.kernels import Kernel
from fieldbit_codegen.model.signal import Hypothesis, Sampling
from fieldbit_codegen.model.warps import Warp
from fieldbit_codegen.offline.laplace import LaplaceFails, approximate
from fieldbit_codegen.offline.summaries import summarise
from fieldbit_codegen.output.manifest import read_manifest
from tests.support.lengths import soak
from tests.support.models import write_model


def literal_log_likelihood(hypothesis, sampling, z):
    """Return the log of Proposition 8's density, unwhitened and with a numerical Hessian."""
    marginal, m = stats.gamma(**hypothesis.warp.parameters), sampling.samples
    k = linalg.toeplitz(hypothesis.kernel(sampling.sample_times()))

    def q(v):
        g = stats.norm.ppf(marginal.cdf(v))
        return -0.5 * g @ linalg.solve(k, g) + np.sum(marginal.logpdf(v) - stats.norm.logpdf(g))

    v = optimize.minimize(lambda v: -q(v), np.full(m, marginal.median()), tol=1e-10).x
    steps = 1e-3 * np.eye(m)
    second_differences = [
        [q(v + s + t) - q(v + s - t) - q(v - s + t) + q(v - s - t) for s in steps] for t in steps
    ]
    a = -np.array(second_differences) / 4e-6
    noise = sampling.noise_std**2
    constant = q(v) - 0.5 * np.log(linalg.det(k) * linalg.det(a + np.eye(m) / noise))
    precision = linalg.inv(linalg.inv(a) + noise * np.eye(m))
    return constant - 0.5 * ((z - v) @ precision * (z - v)).sum(axis=1)


def test_full_wgplrt_is_the_papers_statistic(tmp_path):
    config = read_config(write_model(tmp_path, "flipped"))
    profile = config.profiles["point"].model_copy(
        update={"samples": 6, "duration": 4, "baseline": (25, 27)}
    )
    simulator = Simulator(config.signal, profile, 50)
    z = profile.to_signal(simulator.holdout[0])
    under0, under1 = (literal_log_likelihood(h, profile, z) for h in config.signal.hypotheses)
    statistics = simulator.full_tables("wgplrt").statistics(simulator.holdout[0])
    np.testing.assert_allclose(statistics, under1 - under0, atol=2e-3)


def test_the_singapore_constant_term_is_the_authors(singapore):
    config = read_config(singapore)
    under0, under1 = (approximate(h, config.profiles["point"]) for h in config.signal.hypotheses)
    assert under1.log_scale - under0.log_scale == pytest.approx(-7.714, abs=0.005)


@pytest.mark.parametrize(
    ("warp", "condition"),
    [({"type": "expon"}, "[12]"), ({"type": "uniform"}, "[12]"), ({"type": "laplace"}, "3")],
)
def test_a_failed_laplace_condition_is_named(warp, condition):
    hypothesis = Hypothesis(kernel=Kernel(type="matern52", length=1), warp=Warp(**warp))
    with pytest.raises(LaplaceFails, match=f"condition {condition}"):
        approximate(hypothesis, Sampling(kind="point", samples=20, duration=8, noise_std=0.1))


def test_a_singular_kernel_needs_no_inverse():
    hypothesis = Hypothesis(
        kernel=Kernel(type="squared_exponential", length=5), warp=Warp(type="norm", scale=2)
    )
    sampling = Sampling(kind="point", samples=60, duration=10, noise_std=0.1)
    covariance = 4 * linalg.toeplitz(hypothesis.kernel(sampling.sample_times())) + 0.01 * np.eye(60)
    np.testing.assert_allclose(
        approximate(hypothesis, sampling).precision, linalg.inv(covariance), atol=1e-4
    )


def test_summaries_are_the_textbook_ones():
    x = np.random.default_rng(0).gamma(2, size=(3, 4000))
    got = summarise(x, [2, "mean", "variance", "skewness", "kurtosis", "mode"])
    d = x - x.mean(axis=1, keepdims=True)
    acf = [np.correlate(row, row, "full")[4001] / (row @ row) for row in d]
    moments = (
        x.mean(axis=1),
        x.var(axis=1),
        stats.skew(x, axis=1),
        stats.kurtosis(x, axis=1, fisher=False),
    )
    np.testing.assert_allclose(got[:, :5].T, [acf, *moments])
    np.testing.assert_allclose(got[:, 5], 1, atol=0.3)


@pytest.mark.soak
def test_full_nlrt_counts_the_papers_neighbours(experiment):
    _, simulator = experiment("nlrt", "integral")
    readings = np.concatenate([windows[:500] for windows in simulator.holdout])
    trees = [KDTree(summarise(x, (1, 2, 3, 4))) for x in simulator.examples(10_000)]
    n0, n1 = (
        tree.query_ball_point(summarise(readings, (1, 2, 3, 4)), 0.1, return_length=True)
        for tree in trees
    )
    difference = simulator.full_tables("nlrt").statistics(readings) + np.log(
        (n0 + 0.1) / (n1 + 0.1)
    )
    assert np.median(np.abs(difference)) < 0.01 and np.mean(np.abs(difference) < 0.2) > 0.97


def test_compact_nlrt_keeps_the_full_forms_true_positive_rate(experiment):
    compact, simulator = experiment("nlrt", "integral")
    full = Trial.run(simulator.full_tables("nlrt"), simulator).tables
    rates = [np.mean(t.statistics(simulator.holdout[1]) > t.threshold) for t in (full, compact)]
    assert compact.size <= 16 * 1024 < full.size
    assert rates[0] - rates[1] <= 0.01


@pytest.mark.parametrize(("example", "limit"), [("paper", 3), soak("singapore", 9)])
def test_compact_wgplrt_is_small_and_agrees_with_the_full_form(built, example, limit):
    config = read_config(built(example))
    simulator = Simulator(config.signal, config.profiles["point"])
    full = Trial.run(simulator.full_tables("wgplrt"), simulator).tables
    readings = np.concatenate([windows[:3000] for windows in simulator.holdout])
    compact = fieldbit_edge.load(load_tables(built(example), "point"))
    compact_bits = list(map(compact.decide, readings.tolist()))
    full_bits = full.statistics(readings) > full.threshold
    assert np.mean(compact_bits == full_bits) >= 0.999
    assert read_manifest(built(example)).profiles["point"].table_bytes <= limit * 1024
