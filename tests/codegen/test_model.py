"""Kernels, warps and simulation, against closed forms."""

from itertools import islice

import numpy as np
import pytest
from pyproj import Geod
from scipy import special, stats

from fieldbit import FieldModel, Kernel, Plane
from fieldbit_codegen.model import draws
from fieldbit_codegen.model.kernels import KERNELS
from fieldbit_codegen.model.signal import Hypothesis, Sampling, simulate_windows
from fieldbit_codegen.model.warps import Warp

WARPS = [
    Warp(type="tukey_gh", g=0.1, h=0.4, loc=1),
    Warp(type="tukey_gh", h=0.2, scale=3),
    Warp(type="gamma", a=53.7, scale=0.18),
    Warp(type="beta", a=2, b=5),
    Warp(type="t", df=4),
]


@pytest.mark.parametrize("name", ["matern12", "matern32", "matern52"])
def test_matern_kernels_are_the_general_formula(name):
    nu, r = KERNELS[name].smoothness, np.linspace(0.01, 9, 50)
    s = np.sqrt(2 * nu) * r / 1.5
    expected = 4 * 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)
    np.testing.assert_allclose(Kernel(type=name, length=1.5, std=2)(r), expected)


def test_tukeys_exponent_is_halved():
    assert WARPS[0](2.0) == pytest.approx(1 + np.expm1(0.2) / 0.1 * np.exp(0.4 * 4 / 2))


def test_a_scipy_warp_does_not_saturate_in_the_upper_tail():
    assert stats.gamma(53.7, scale=0.18).sf(WARPS[2](9.0)) == pytest.approx(stats.norm.sf(9))


@pytest.mark.parametrize("warp", WARPS, ids=str)
def test_a_warps_slope_and_table_follow_its_values(warp):
    f = np.linspace(-4, 4, 37)
    np.testing.assert_allclose(
        np.exp(warp.log_slope(f)), (warp(f + 1e-5) - warp(f - 1e-5)) / 2e-5, 1e-4
    )
    np.testing.assert_allclose(warp.interpolated(f), warp(f), 1e-4, 1e-5)


@pytest.mark.parametrize("samples", [10, 100], ids=["dense", "by FFT"])
def test_an_integral_sensor_has_the_moments_of_slot_means(samples):
    hypothesis = Hypothesis(kernel=Kernel(type="matern12", length=2), warp=Warp(type="norm", loc=5))
    sampling = Sampling(kind="integral", samples=samples, duration=samples, noise_std=0.3)
    windows = (
        simulate_windows(hypothesis, sampling, 200_000 // samples, np.random.default_rng(0)) - 5
    )
    a = 0.5  # a slot, in kernel lengths
    assert np.mean(windows**2) == pytest.approx(2 * (a - 1 + np.exp(-a)) / a**2 + 0.09, abs=0.02)
    assert np.mean(windows[:, 1:] * windows[:, :-1]) == pytest.approx(
        (np.expm1(-a) / a) ** 2, abs=0.02
    )


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("max_cholesky_sites", [6000, 0], ids=["Cholesky", "waves"])
def test_draws_have_the_fields_mean_and_covariance(name, max_cholesky_sites, monkeypatch):
    monkeypatch.setattr(draws, "MAX_CHOLESKY_SITES", max_cholesky_sites)
    field = FieldModel(
        kernel=Kernel(type=name, length=1),
        mean=Plane(intercept=1, x=2),
        shared_std=0.5,
        local_std=0.5,
    )
    points = np.array([[0, 0], [0, 0], [0.6, 0], [1, 1], [50, 0]])
    values = np.array(
        list(islice(draws.draw_fields(field, points, np.random.default_rng(0)), 6000))
    )
    np.testing.assert_array_equal(values[:, 0], values[:, 1])
    np.testing.assert_allclose(values.mean(axis=0), 1 + 2 * points[:, 0], atol=0.06)
    np.testing.assert_allclose(np.cov(values.T), field.covariance(points, points), atol=0.09)


@pytest.mark.parametrize("pair", [[(103.7, 1.3), (104, 1.45)], [(179.9, 64), (-179.8, 64.1)]])
def test_lonlat_distances_are_geodesic_kilometres(pair):
    a, b = FieldModel(kernel=Kernel(type="matern12", length=1), coordinates="lonlat").embed(pair)
    assert np.linalg.norm(a - b) == pytest.approx(
        Geod(ellps="WGS84").inv(*pair[0], *pair[1])[2] / 1000, 1e-5
    )
