"""S-BLUE against the paper's theorem written out, a worked example, and simulation."""

from itertools import islice, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from fieldbit import FieldModel, Kernel, Plane, SBlue
from fieldbit.fusion import exact as exact_form
from fieldbit.fusion import solving
from fieldbit.fusion.channels import Channels
from fieldbit.fusion.held_out import leave_one_out_states
from fieldbit.fusion.moments import indicator_covariance
from fieldbit.fusion.placement import choose_sites
from fieldbit_codegen.model.draws import draw_fields

FIELD = FieldModel(
    kernel=Kernel(type="matern32", length=1.2, std=1.5),
    mean=Plane(intercept=0.2, x=0.3, y=-0.2),
    threshold=0.5,
    shared_std=0.7,
    local_std=0.4,
)
RNG = np.random.default_rng(0)
SITES = np.r_[RNG.uniform(0, 4, (7, 2)), [[1, 1], [1, 1]]]
P01, P11 = RNG.uniform(0.01, 0.3, 9), RNG.uniform(0.6, 0.99, 9)
POINTS = np.r_[RNG.uniform(-1, 5, (5, 2)), SITES[:1]]


def both_above(h, k, rho):
    if rho > 1 - 1e-12:
        return stats.norm.sf(max(h, k))
    given_x = lambda x: np.exp(-x * x / 2) * stats.norm.sf((k - rho * x) / np.sqrt(1 - rho**2))  # noqa: E731
    return integrate.quad(given_x, h, 9, epsabs=1e-12)[0] / np.sqrt(2 * np.pi)


@pytest.fixture(scope="module")
def literal():
    """Theorem 13 and its corollary, with a bit's own variance on the diagonal."""
    sigma = FIELD.variance**0.5
    h, rho = (
        (FIELD.threshold - FIELD.mean_at(SITES)) / sigma,
        FIELD.covariance(SITES, SITES) / sigma**2,
    )
    above = stats.norm.sf(h)
    mean = P11 * above + P01 * (1 - above)
    covariance = np.diag(mean * (1 - mean))
    for i, j in product(range(9), repeat=2):
        if i != j:
            both = both_above(h[i], h[j], rho[i, j])
            cells = [[1 - above[i] - above[j] + both, above[j] - both], [above[i] - both, both]]
            covariance[i, j] = (
                np.array([P01[i], P11[i]]) @ cells @ [P01[j], P11[j]] - mean[i] * mean[j]
            )
    cross = (P11 - P01) * FIELD.covariance(POINTS, SITES) * stats.norm.pdf(h) / sigma

    def estimate(bits):
        on = ~np.isnan(bits)
        weights = cross[:, on] @ np.linalg.inv(covariance[np.ix_(on, on)])
        return FIELD.mean_at(POINTS) + weights @ (bits - mean)[on], sigma**2 - (
            weights * cross[:, on]
        ).sum(axis=1)

    return estimate


def test_the_worked_example():
    field = FieldModel(kernel=Kernel(type="matern52", length=1.5, std=2), mean=1, threshold=1.5)
    fusion = SBlue(field, [(0, 0), (1, 0), (0, 2)], [0.1, 0.1, 0.05], [0.8, 0.8, 0.9])
    estimate = fusion.estimate([1, 0, 1], (0.5, 0.5))
    assert (estimate.latent, estimate.risk) == pytest.approx((1.93974487, 2.35267979), abs=1e-7)
    assert estimate.probability == pytest.approx(stats.norm.cdf(0.43974487 / 2.35267979**0.5))
    assert estimate.state == 1


@pytest.mark.parametrize("method", ["exact", "local"])
@given(st.lists(st.sampled_from([0, 1, None]), min_size=9, max_size=9))
def test_any_set_of_silent_sensors_gives_the_theorems_answer(literal, method, bits):
    estimate = SBlue(FIELD, SITES, P01, P11, method).estimate(bits, POINTS)
    np.testing.assert_allclose(
        [estimate.latent, estimate.risk], literal(np.array(bits, float)), atol=1e-7
    )
    assert estimate.reporting == 9 - bits.count(None)


@given(
    st.sampled_from([-3, -0.5, 0, 0.5, 2]),
    st.sampled_from([-0.5, 0, 0.5, 4]),
    st.sampled_from([-0.4, 0, 1e-6, 0.3, 0.99, 1]),
)
def test_indicator_covariance_holds_at_its_special_cases(h, k, rho):
    expected = both_above(h, k, rho) - stats.norm.sf(h) * stats.norm.sf(k)
    assert indicator_covariance(
        np.array([h]), np.array([k]), np.array([rho], float)
    ) == pytest.approx(expected, abs=1e-9)


def test_faultless_sensors_may_share_a_site():
    one, two = (SBlue(FIELD, [(1, 1)] * n, 0, 1).estimate([1] * n, POINTS) for n in (1, 2))
    np.testing.assert_allclose(one.latent, two.latent, atol=1e-4)


def test_a_grid_too_large_to_keep_gives_the_same_answer(monkeypatch):
    points = np.random.default_rng(1).uniform(0, 4, (40, 25, 2))
    bits = [1, 0, None, 1, 1, 0, 0, 1, 1]
    whole = SBlue(FIELD, SITES, P01, P11).estimate(bits, points)
    monkeypatch.setattr(solving, "_MAX_CHUNK_ENTRIES", 900)
    monkeypatch.setattr(exact_form, "Cache", lambda: solving.Cache(20_000))
    predictor = SBlue(FIELD, SITES, P01, P11).at(points)
    for _ in range(2):
        np.testing.assert_allclose(predictor.estimate(bits).risk, whole.risk)
    assert whole.latent.shape == (40, 25)


def fleet(count, clustered=False, **settings):
    rng, side = np.random.default_rng(count), (count / 2.5) ** 0.5
    sites = rng.uniform(0, side, (count, 2))
    if clustered:
        sites[::2] = rng.normal(side / 3, 1.5, (count // 2, 2))
    field = FieldModel(**{"kernel": Kernel(type="squared_exponential", length=0.5)} | settings)
    return field, sites, rng.uniform(0, side, (1500, 2)), rng


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"shared_std": 1.0},
        {
            "shared_std": 1.0,
            "local_std": 0.3,
            "mean": Plane(intercept=-1, x=0.1),
            "clustered": True,
        },
        {"shared_std": 0.5, "threshold": 1.0, "kernel": Kernel(type="matern12", length=2)},
    ],
    ids=["plain", "shared", "plane and cluster", "long and rough"],
)
@pytest.mark.soak
def test_the_local_form_is_as_good_as_the_exact_and_as_honest(settings):
    field, sites, cells, rng = fleet(2000, **settings)
    predictors = [SBlue(field, sites, 0.1, 0.85, method).at(cells) for method in ("exact", "local")]
    results = []
    for latent in islice(draw_fields(field, np.r_[sites, cells], rng), 30):
        bits = 1.0 * (rng.random(2000) < np.where(latent[:2000] >= field.threshold, 0.85, 0.1))
        bits[rng.random(2000) < 0.1] = np.nan
        estimates = [predictor.estimate(bits) for predictor in predictors]
        truth = latent[2000:]
        results.append(
            [
                (
                    np.mean(e.state != (truth >= field.threshold)),
                    np.mean((e.latent - truth) ** 2),
                    e.risk.mean(),
                )
                for e in estimates
            ]
        )
    exact, local = np.mean(results, axis=0)
    assert abs(local[0] - exact[0]) <= 0.002
    np.testing.assert_allclose(local[1:], exact[1:], rtol=0.01)


def test_the_local_form_has_no_seams():
    field, sites, _, rng = fleet(3200, kernel=Kernel(type="matern52", length=6))
    line = np.linspace((0, 3), (35, 30), 20_000)
    estimate = SBlue(field, sites, 0.3, 0.7).estimate(rng.integers(0, 2, 3200), line)
    assert estimate.method == "local"
    # A step would show in the second differences at its full height.
    assert np.abs(np.diff(estimate.latent, 2)).max() < 1e-4 * np.ptp(estimate.latent)


def test_the_whole_fleet_informs_the_shared_shift_in_the_local_form():
    field, sites, _, _ = fleet(1000, shared_std=1.0)
    bits = sites[:, 0] > 3  # 0 near the point, 1 nearly everywhere else
    exact, local = (
        SBlue(field, sites, 0.1, 0.9, m).estimate(bits, (-5, 10)) for m in ("exact", "local")
    )
    assert exact.latent > 0.8
    assert (local.latent, local.risk) == pytest.approx((exact.latent, exact.risk), abs=0.01)


@given(st.lists(st.sampled_from([0, 1, np.nan]), min_size=9, max_size=9))
def test_held_out_states_are_those_without_the_sensors_own_bit(bits):
    fusion = SBlue(FIELD, SITES, P01, P11)
    expected = [
        fusion.estimate(np.where(np.arange(9) == i, np.nan, bits), SITES[i]).state for i in range(9)
    ]
    assert (
        leave_one_out_states(
            Channels.of_states(FIELD, SITES, P01, P11), np.array(bits, float)
        ).tolist()
        == expected
    )


def test_each_placed_sensor_is_the_best_that_is_left():
    cells, offered = np.random.default_rng(2).uniform(-1, 5, (2, 25, 2))

    def risk(chosen):
        rates = np.r_[P01, [0.1] * len(chosen)], np.r_[P11, [0.9] * len(chosen)]
        return (
            SBlue(FIELD, np.r_[SITES, offered[chosen]], *rates)
            .estimate([0] * (9 + len(chosen)), cells)
            .risk.mean()
        )

    expected = []
    for _ in range(4):
        expected.append(min(set(range(25)) - set(expected), key=lambda c: risk([*expected, c])))
    candidates = Channels.of_states(FIELD, offered, np.full(25, 0.1), np.full(25, 0.9))
    assert (
        choose_sites(Channels.of_states(FIELD, SITES, P01, P11), candidates, cells, 4) == expected
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SBlue(FIELD, [1, 2, 3], 0.1, 0.9), "sites must be"),
        (lambda: SBlue(FIELD, SITES, [0.1, 0.2], 0.9), "p01 must be"),
        (lambda: SBlue(FIELD, SITES, 0.1, 1.5), "p11 must be"),
        (lambda: SBlue(FIELD, SITES, 0.1, 0.9).estimate([2] * 9, POINTS), "0 or 1"),
        (lambda: SBlue(FIELD, SITES, 0.1, 0.9).estimate([1], POINTS), "shape"),
        (lambda: SBlue(FIELD, SITES, 0.1, 0.9).at([np.nan, 0]), "finite"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
