"""Maps that remember visits, on seasons drawn from the model."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldbit.fusion import memory
from fieldbit.fusion.moments import indicator_covariance, quick_indicator_covariance
from fieldbit.fusion.observations import Observations
from fieldbit.fusion.sblue import Fusion, probabilities
from fieldbit_codegen.model.history import RoundRow, Rounds, pack_mask, unpack_mask
from fieldbit_codegen.model.posterior import Averages, pilot_posterior_of
from tests.support.lengths import soak
from tests.support.seasons import PILOT, SIDE, Season
from tests.support.site_effects import boards

WINDOWS = 130
ROUNDS = [PILOT, 60, 90, 120]


def season_of(seed, sites=10, others=10, windows=WINDOWS):
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, SIDE, (sites + others, 2))
    return Season.draw(points[:sites], points[sites:], windows, rng), points


def observed(season, field, windows, with_instrument=True):
    channels = boards(field, season.sites).with_references(season.sites[:1])
    instrument = field.to_truth(10 * season.truths[windows, :1]) * (with_instrument or np.nan)
    return Observations.of(channels, season.bits(channels)[windows], instrument, windows)


def having_seen(field, season, rounds):
    site = [season.sites.tolist().index(point) for point in rounds.points.tolist()]
    columns = rounds.window, site, rounds.kind, rounds.value, rounds.error, rounds.is_visit
    rows = tuple(map(RoundRow, *(np.array(each).tolist() for each in (*columns, rounds.measured))))
    history = field.history.model_copy(update={"rounds": rows})
    effects = field.site_effects.model_copy(update={"history": history})
    return field.model_copy(update={"site_effects": effects})


@pytest.fixture(scope="module")
def world():
    season, points = season_of(0)
    return season, points, observed(season, season.field(), np.arange(WINDOWS))


@pytest.mark.parametrize(
    ("seasons", "tolerance", "with_instrument"),
    [(15, 0.25, True), soak(500, 0.05, True), soak(500, 0.05, False)],
)
def test_stated_risk_and_stated_errors_are_the_actual_ones(seasons, tolerance, with_instrument):
    totals = np.zeros((2, 2, 2))  # stated or actual; risk or wrong states; at sites or elsewhere
    for seed in range(seasons):
        season, points = season_of(seed)
        field, windows = season.field(), np.arange(PILOT, WINDOWS, 6)
        observations = observed(season, field, windows, with_instrument)
        rounds = season.rounds(ROUNDS, with_instrument)
        predictor = Fusion(observations.channels, rounds=rounds).at(points)
        for in_window in observations.each_window():
            estimate = predictor.fuse(in_window)
            truth, chance = (
                field.to_truth(10 * season.truths[in_window.window]),
                estimate.probability,
            )
            stated = estimate.risk, np.minimum(chance, 1 - chance)
            actual = (estimate.latent - truth) ** 2, estimate.state != (truth >= field.threshold)
            totals += np.reshape([stated, actual], (2, 2, 2, -1)).sum(axis=3)
    risk_ratios, error_ratios = totals[0] / totals[1]
    assert risk_ratios == pytest.approx([1, 1], abs=tolerance)
    # A probability takes the error to be Gaussian, which is an approximation.
    assert error_ratios == pytest.approx([1, 1], abs=tolerance + 0.05)


def test_a_visit_changes_its_own_window_and_later_ones_and_no_earlier_one(world):
    season, points, observations = world
    rounds = season.rounds([10, *ROUNDS])
    for window in (10, 60):
        before = probabilities(observations, points, rounds[rounds.window < window])
        after = probabilities(observations, points, rounds[rounds.window <= window])
        np.testing.assert_array_equal(after[:window], before[:window])
        assert (np.abs(after - before)[window : window + 40].max(axis=1) > 1e-3).all()


def test_a_visit_lowers_the_risk_at_its_site_by_less_and_less(world):
    season, _, observations = world
    silent = np.full(len(observations.channels), np.nan)
    predictor = Fusion(observations.channels, rounds=season.rounds([100])).at(season.sites[3])
    risks = [
        predictor._latent_and_risk(Observations(observations.channels, silent, window))[1][0]
        for window in (100, 101, 110, 160, 1000, 99)
    ]
    assert risks == sorted(risks)


def test_a_window_is_mapped_alike_whatever_was_mapped_before_it(world):
    season, points, observations = world
    rounds, order = season.rounds(ROUNDS), np.random.default_rng(0).permutation(WINDOWS)[:25]
    shuffled = Observations(observations.channels, observations.values[order], order)
    in_order = probabilities(observations, points, rounds)
    np.testing.assert_allclose(probabilities(shuffled, points, rounds), in_order[order], atol=1e-5)


def test_a_visit_that_the_fit_saw_counts_once_unless_it_is_corrected(world):
    season, points, _ = world
    rounds = season.rounds([PILOT])
    observations = observed(season, having_seen(season.field(), season, rounds), np.arange(30, 40))
    from_fit = probabilities(observations, points)
    moved = replace(rounds, points=rounds.points + 0.01)
    for again in (rounds, moved):
        np.testing.assert_array_equal(probabilities(observations, points, again), from_fit)
    higher = rounds.value + rounds.is_visit
    corrected = probabilities(observations, points, replace(rounds, value=higher, measured=higher))
    assert (corrected - from_fit)[:, 1:10].mean() > 0.1


def test_a_new_visit_counts_though_a_seen_one_had_the_same_value(world):
    season, points, _ = world
    rounds = season.rounds([PILOT], with_instrument=False)
    rounds = replace(rounds, measured=np.zeros(len(rounds)))  # as on a day with no rain
    observations = observed(
        season, having_seen(season.field(), season, rounds[:4]), np.arange(30, 33)
    )
    np.testing.assert_array_equal(
        probabilities(observations, points, rounds[4:]), probabilities(observations, points, rounds)
    )
    assert (probabilities(observations, points, rounds) != probabilities(observations, points))[
        :, 1:
    ].all()


def test_years_of_visits_leave_no_more_averages_than_three_years_do():
    season, _ = season_of(1, windows=1900)
    field, counts = season.field(), []
    rounds = season.rounds(np.arange(PILOT, 1900, 30))
    remembering = Fusion(boards(field, season.sites), rounds=rounds).memory
    for window in (1100, 1880):
        averages = remembering.recall(window)._averages
        counts.append(averages.weights.shape)
    everything = Averages.of(pilot_posterior_of(field).prior, rounds)
    assert counts[0] == counts[1] and counts[1][1] < everything.weights.shape[1]


@pytest.mark.soak
def test_a_large_fleet_is_mapped_tile_by_tile_nearly_as_well(monkeypatch):
    season, points = season_of(2, sites=500, others=200, windows=70)
    observations = observed(season, season.field(), np.array([60, 65]))
    rounds = season.rounds([PILOT, 60])
    exact = probabilities(observations, points, rounds)
    monkeypatch.setattr(memory, "MAX_EXACT_SITES", 100)
    assert 0 < np.abs(probabilities(observations, points, rounds) - exact).mean() < 0.02


def test_the_covariates_effect_is_found_from_visits():
    season, _ = season_of(5, sites=60, others=0)
    field = having_seen(season.field(), season, season.rounds(ROUNDS))
    [covariate] = field.history.drift.covariates
    actual = np.polyfit(covariate.standardised_at(season.sites), season.truths.mean(axis=0), 1)[0]
    [effect], [error] = pilot_posterior_of(field).covariate_effects()
    assert error < 0.08 < abs(actual) and effect == pytest.approx(actual, abs=2 * error)


def test_with_no_visit_a_window_is_mapped_as_one_of_no_particular_time(world):
    season, points, observations = world
    timeless = Observations(observations.channels, observations.values)
    no_rounds = Rounds.of([], season.sites)
    np.testing.assert_array_equal(
        probabilities(observations, points, no_rounds), probabilities(timeless, points)
    )


@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(-1, 1))
def test_the_quick_covariance_of_bits_is_the_exact_one(h, k, rho):
    arguments = np.array([[h], [k], [rho]])
    exact = indicator_covariance(*arguments)
    assert quick_indicator_covariance(*arguments) == pytest.approx(exact, abs=1e-5)


@given(st.lists(st.booleans(), max_size=70))
def test_a_packed_mask_unpacks_to_itself(mask):
    assert unpack_mask(pack_mask(np.array(mask, bool)), len(mask)).tolist() == mask
