"""Fusion of boards that err together, and of references, against simulation and closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fieldbit import FieldModel, Kernel, SBlue
from fieldbit.fusion.agreement import compare_error_rates, wrong_bit_probability
from fieldbit.fusion.channels import Channels
from fieldbit.fusion.observations import Observations
from fieldbit.fusion.sblue import Fusion, probabilities
from tests.support.lengths import sized, soak
from tests.support.site_effects import boards, draw_windows, field_with_site_effects

FIELD = field_with_site_effects()
RNG = np.random.default_rng(1)
SITES = np.r_[[site.position for site in FIELD.site_effects.sites], RNG.uniform(0, 6, (12, 2))]
POINTS = RNG.uniform(0, 6, (40, 2))
PLAIN = FieldModel(kernel=Kernel(type="matern52", length=1.5, std=2), mean=1, shared_std=1)


def mixed(field=FIELD):
    """This fit's boards, an earlier fit's, some that give the state, and two references."""
    earlier, rates = field_with_site_effects(shared_error=0.6), (np.full(3, 0.1), np.full(3, 0.8))
    groups = [
        boards(field, SITES[:12]),
        boards(field, SITES[12:17], earlier),
        Channels.of_states(field, SITES[17:], *rates),
    ]
    return Channels.join(groups).with_references(np.r_[SITES[:1], POINTS[:1]])


def test_the_signals_have_the_moments_that_the_fusion_takes():
    channels = mixed()
    signals, truth = draw_windows(channels, POINTS[:5], 12_000, np.random.default_rng(0))
    residuals = np.array([channels.residuals(row) for row in signals])
    np.testing.assert_allclose(residuals.mean(axis=0), 0, atol=0.02)
    found = np.cov(np.c_[residuals, FIELD.to_gaussian(truth) / 10].T)
    np.testing.assert_allclose(found[:22, :22], channels.covariance(), atol=0.012, rtol=0.04)
    cross = channels.cross(FIELD.truth_at(POINTS[:5])) / 10
    np.testing.assert_allclose(found[:22, 22:], cross, atol=0.015, rtol=0.04)


@pytest.mark.parametrize("references", [0, 2])
@pytest.mark.parametrize(("skew", "threshold"), [(0.01, 50), soak(0.6, 50), soak(0.6, 42)])
@sized("windows", 4000, 60_000)
def test_stated_risk_is_the_actual_in_the_truths_units(references, skew, threshold, windows):
    field = field_with_site_effects(skew, threshold)
    channels = boards(field, SITES).with_references(SITES[:references])
    signals, truth = draw_windows(channels, POINTS, windows, np.random.default_rng(0))
    predictor = Fusion(channels).at(POINTS)
    maps = [predictor.estimate(row[:20], row[20:]) for row in signals]
    latent, risk, chance, state = (
        np.array([getattr(one, layer) for one in maps])
        for layer in ("latent", "risk", "probability", "state")
    )
    errors = ((latent - truth) ** 2).mean(axis=1)
    # A skewed truth's squared errors need the long run to settle within 3%.
    noise = 0 if skew < 0.1 or windows > 10_000 else 2 * errors.std() / errors.mean() / windows**0.5
    assert risk.mean() == pytest.approx(errors.mean(), rel=0.03 + noise)
    assert (state == (latent >= threshold)).all() and (state == (chance >= 0.5)).all()
    wrong = np.mean(state != (truth >= threshold))
    assert np.minimum(chance, 1 - chance).mean() == pytest.approx(wrong, abs=0.03)


def test_many_boards_that_agree_are_no_proof():
    sites = np.random.default_rng(0).uniform(0, 6, (300, 2))
    together = Fusion(boards(FIELD, sites)).at(POINTS).estimate(np.ones(300))
    apart = SBlue(FIELD, sites, 0.2, 0.8).estimate(np.ones(300), POINTS)
    assert 0.7 < np.median(together.probability) < 0.97 < np.median(apart.probability)


@settings(max_examples=25)
@given(st.lists(st.booleans(), min_size=22, max_size=22))
def test_both_forms_leave_out_the_silent_as_if_they_were_not_there(heard):
    channels, heard = mixed(), np.array(heard)
    signals = np.r_[np.arange(20) % 3 == 0, 61, 44]
    alone = probabilities(Observations(channels[heard], signals[None, heard]), POINTS)[0]
    observations = Observations(channels, np.where(heard, signals, np.nan))
    for method in ("exact", "local"):
        fusion = Fusion(channels, method)
        np.testing.assert_allclose(
            fusion.at(POINTS).fuse(observations).probability, alone, atol=1e-6
        )


@pytest.mark.parametrize("count", [700, soak(2500)])
def test_the_local_form_is_as_good_with_shared_errors_and_references(count):
    side, rng = (count / 2.5) ** 0.5, np.random.default_rng(0)
    field, earlier = (
        field_with_site_effects(side=side, length=0.8, shared_error=e) for e in (0.35, 0.6)
    )
    sites, points = rng.uniform(0, side, (2, count, 2))
    groups = boards(field, sites[20::2]), boards(field, sites[21::2], earlier)
    channels = Channels.join(groups).with_references(sites[:20])
    signals, truth = draw_windows(channels, points[:500], 20, rng)
    signals[rng.random(signals.shape) < 0.1] = np.nan
    results = []
    for method in ("exact", "local"):
        predictor = Fusion(channels, method).at(points[:500])
        maps = [predictor.estimate(row[:-20], row[-20:]) for row in signals]
        errors = np.array([one.latent for one in maps]) - truth
        results.append([np.mean(errors**2), np.mean([one.risk for one in maps])])
    np.testing.assert_allclose(*results, rtol=0.02)


def test_references_alone_are_simple_kriging():
    places, values = SITES[:4], np.array([3.0, -1, 0.5, 2])
    estimate = SBlue(PLAIN, [], 0.1, 0.9, references=places).estimate([], POINTS, values)
    weights = PLAIN.covariance(POINTS, places) @ np.linalg.inv(PLAIN.covariance(places, places))
    np.testing.assert_allclose(estimate.latent, 1 + weights @ (values - 1), atol=5e-3)
    explained = (weights * PLAIN.covariance(POINTS, places)).sum(axis=1)
    np.testing.assert_allclose(estimate.risk, 5 - explained, atol=5e-3)
    assert estimate.reporting == 0


@pytest.mark.parametrize("value", [10.0, 38.0, 50.5, 95.0, 140.0])
def test_the_map_passes_through_a_reference_whatever_the_bits_say(value):
    estimate = Fusion(mixed()).at(SITES[0]).estimate(np.zeros(20), [value, None])
    assert estimate.latent == pytest.approx(value, abs=0.1) and estimate.risk < 0.2


def test_a_perfect_score_keeps_its_meaning_when_the_field_is_fitted_again():
    effects = FIELD.site_effects.model_copy(
        update={"sites": FIELD.site_effects.sites[:1], "summary_std": 0}
    )
    perfect = (0.7, 0), (0.5, 0), (0.2, 0), (0.35, 0), (0.2, 0)
    score = effects.scores[0].model_copy(update={"loadings": perfect})
    site = effects.sites[0].model_copy(update={"truth": 0.3, "score": 0.3, "noise": (1e-4,) * 3})
    then = FIELD.model_copy(
        update={"site_effects": effects.model_copy(update={"scores": (score,), "sites": (site,)})}
    )
    now = then.model_copy(update={"mean": 58.0})
    state = Channels.of_states(now, SITES, np.zeros(20), np.ones(20))
    np.testing.assert_allclose(boards(now, SITES, then).level, state.level, atol=0.01)


def test_a_mean_may_be_any_function():
    def hill(xy):
        return 3 * np.exp(-((xy - 2) ** 2).sum(axis=1))

    field = FieldModel(kernel=Kernel(type="matern52", length=0.01), mean=hill, threshold=1)
    estimate = SBlue(field, SITES, 0.1, 0.9).estimate(np.zeros(20), POINTS.reshape(8, 5, 2))
    np.testing.assert_allclose(estimate.latent.ravel(), hill(POINTS), atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PLAIN.model_copy(update={"mean": lambda xy: xy}).mean_at(SITES), "one finite"),
        (lambda: SBlue(PLAIN, SITES, 0.1, 0.9, references=[1, 2, 3]), "references must be"),
        (lambda: SBlue(PLAIN, [], 0, 1, references=SITES).estimate([], POINTS, [1]), "each of 20"),
        (
            lambda: SBlue(PLAIN, [], 0, 1, references=[0, 0]).estimate([], POINTS, [np.inf]),
            "number",
        ),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_boards_that_keep_to_their_model_seldom_call_for_a_new_fit_and_others_do():
    channels, seasons = boards(FIELD, SITES[:3]), 100
    bits, truth = draw_windows(channels, SITES[:3], 60 * seasons, np.random.default_rng(0))
    chance = wrong_bit_probability(channels[np.tile([0, 1, 2], len(bits))], truth.ravel())
    wrong, window = (bits != (truth >= 50)).ravel(), np.repeat(range(60), 3)
    assert chance.mean() == pytest.approx(wrong.mean(), abs=0.01)

    def alarms(wrong):
        pairs = zip(wrong.reshape(seasons, -1), chance.reshape(seasons, -1), strict=True)
        return sum(compare_error_rates(window, *pair).worse for pair in pairs)

    assert alarms(wrong) <= 3
    assert alarms((truth >= 50).ravel()) >= 85  # boards that are stuck at 0
