"""The advised sites for an instrument and for visits, against maps of simulated fields."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from fieldbit import FieldModel, Kernel
from fieldbit.deployment.sites.table import Sites
from fieldbit.deployment.visit_times import best_time_to_visit
from fieldbit.fusion import advice
from fieldbit.fusion.advice import (
    most_typical_site,
    rank_instrument_sites,
    rank_visits,
    wrong_state_chance,
)
from fieldbit.fusion.channels import Channels
from fieldbit.fusion.observations import Observations
from fieldbit.fusion.sblue import probabilities
from fieldbit.fusion.visits import Measurement, rounds_of
from fieldbit.pilot.next_steps import next_steps
from fieldbit_codegen.config.schedule import DAY_SECONDS, Schedule
from fieldbit_codegen.model.history import (
    TRUTH,
    CovariateDrift,
    History,
    LogMean,
    Persistence,
    Site,
    SpotSample,
)
from fieldbit_codegen.model.means import Plane
from fieldbit_codegen.model.normal_scores import SCORES, NormalScoreTransform
from fieldbit_codegen.model.site_effects import ScoreModel, SiteEffects
from fieldbit_codegen.model.space_time import Prior, decay
from tests.support.site_effects import draw_windows

# The mean rises with x. Two groups lie on the threshold, and the largest is far above it.
SOUTH, NORTH, SURE = range(4), range(4, 7), range(7, 12)
XY = np.array(
    [(0, 0.2 * i) for i in SOUTH] + [(0, 9 + 0.2 * i) for i in NORTH] + [(9, 0.2 * i) for i in SURE]
)
PILOT_SITE, NOW = (9, 9), 100
DAILY = Schedule(start="2026-01-01T00:00+02:00", period="1d")


def field_with_history(spots=None, pilot_site=PILOT_SITE):
    """Its truth is its own normal score. An instrument logged window 0 at `pilot_site`."""
    identity = NormalScoreTransform(values=tuple(SCORES))
    new = ((0.15, 0), (0.2, 0), (0.1, 0)), ((0.1, 0.3), (0.1, 0.3), (0.05, 0.5))
    lasting = ((0.2, 0), (0.6, 0), (0.1, 0)), ((0.1, 0.1), (0.1, 0.3), (0.05, 0.1))
    history = History(
        persistence=Persistence(
            timescales=(0, 60), loadings=tuple(zip(new, lasting, strict=True)), own_error_share=1
        ),
        drift=CovariateDrift(),
        spots=spots,
        horizon=730,
        target=15,
        sites=(Site(*pilot_site, ()),),
        windows=(0,),
        log_means=(LogMean(0, TRUTH, 0, "1"), LogMean(0, 1, 0, "1")),
        rounds=(),
    )
    loadings = (0.14, 0.32), (0.13, 0.43), (0.07, 0.51), (0.1, 0.1), (0.05, 0.1)
    effects = SiteEffects(
        transform=identity,
        spread=1,
        kernel=Kernel(type="matern12", length=3, std=0.4),
        local_std=0.15,
        summary_std=0,
        scores=(ScoreModel(profile="point", transform=identity, loadings=loadings),),
        history=history,
    )
    return FieldModel(
        kernel=Kernel(type="matern12", length=3, std=0.632),
        mean=Plane(x=0.3),
        shared_std=0.25,
        local_std=0.141,
        site_effects=effects,
    )


def boards_of(field, xy=XY):
    return Channels.of_scores(field, xy, field, "point", np.zeros(len(xy)))


BOARDS = boards_of(field_with_history())


def visits_to(sites, window, values=None):
    values = np.zeros(len(sites)) if values is None else values
    visits = [
        Measurement(window, tuple(XY[site]), value, np.array([0.5]), np.array([value]))
        for site, value in zip(sites, values, strict=True)
    ]
    return rounds_of(BOARDS.field, visits)


def picks(count, rounds=None, boards=BOARDS):
    return rank_visits(boards, NOW, DAY_SECONDS, count, rounds).picks


@pytest.mark.parametrize(("level", "risk"), [(0, 1), (1.5, 0.4), (-0.7, 3)])
def test_the_chance_of_a_wrong_state_is_that_of_the_bivariate_normal(level, risk):
    explained, threshold = 4 - risk, 2 * level

    def chance(sign):  # that the truth is on one side, and its estimate on the other
        pair = multivariate_normal(cov=[[4, -explained], [-explained, explained]])
        return pair.cdf([sign * threshold, -sign * threshold])

    stated = wrong_state_chance(np.array(level), np.array(4), np.array(risk))
    assert stated == pytest.approx(chance(1) + chance(-1), abs=1e-4)


def test_the_layout_alone_gives_the_middle_of_the_largest_group():
    xy = np.array([(50, 50), (0, 0), (2, 0), (1, 0), (1, 1), (1, -1)], float)
    assert most_typical_site(xy, "planar") == 3
    assert most_typical_site(np.array([(179.8, 0), (-179.8, 0), (180, 0)]), "lonlat") == 2
    assert most_typical_site(np.zeros((1, 2)), "planar") == 0


def test_the_advised_instrument_gives_fewer_wrong_states_than_a_random_one():
    ranking = rank_instrument_sites(BOARDS)
    values, truths = draw_windows(BOARDS.with_references(XY), XY, 400, np.random.default_rng(0))

    def wrong(site):
        heard = np.c_[values[:, : len(XY)], values[:, len(XY) + site]]
        chances = probabilities(Observations(BOARDS.with_references(XY[site]), heard), XY)
        return np.mean((chances > 0.5) != (truths >= 0))

    actual = np.array([wrong(site) for site in ranking.sites])
    assert ranking.sites[0] in SOUTH  # although the sure group is larger
    assert actual[0] < 0.85 * actual.mean()
    assert actual[0] < 0.7 * actual.max()
    assert ranking.wrong == pytest.approx(actual, abs=0.025)


def draw_months(later_windows, count, rng):
    """Draw the truths now, and the truths and scores later, given the pilot's two logs of 0."""
    prior = Prior(BOARDS.field)
    blocks = [(NOW, TRUTH), *((window, kind) for window in later_windows for kind in (TRUTH, 1))]
    windows, kinds = np.r_[[(0, TRUTH), (0, 1)], np.repeat(blocks, len(XY), axis=0)].T
    points = np.r_[[PILOT_SITE] * 2, np.tile(XY, (len(blocks), 1))]
    variables = prior.variables(points, kinds)
    terms = prior.covariance_terms(variables, variables)
    terms[1:] *= decay(prior.timescales, windows[:, None] - windows)
    joint = terms.sum(axis=0)
    covariance = joint[2:, 2:] - joint[2:, :2] @ np.linalg.solve(joint[:2, :2], joint[:2, 2:])
    draws = rng.multivariate_normal(prior.trend(points, kinds)[2:], covariance, count)
    return draws.reshape(count, len(blocks), len(XY))


@pytest.mark.soak
def test_the_advised_visits_give_fewer_wrong_states_than_random_ones():
    rng, later = np.random.default_rng(0), NOW + np.array([5, 15, 25])
    advised = picks(2)
    shares = []
    for month in draw_months(later, 400, rng):
        spot_readings = month[0] + rng.normal(0, 0.5, len(XY))
        observations = Observations(BOARDS, 1.0 * (month[2::2] >= BOARDS.cut), later)
        for sites in ([pick.site for pick in advised], rng.permutation(len(XY))[:2], [7, 8]):
            chances = probabilities(observations, XY, visits_to(sites, NOW, spot_readings[sites]))
            shares.append(np.mean((chances > 0.5) != (month[1::2] >= 0)))
    of_advised, of_random, of_worst = np.reshape(shares, (-1, 3)).mean(axis=0)
    assert of_advised < 0.9 * of_random
    assert of_advised < 0.8 * of_worst
    assert advised[-1].wrong == pytest.approx(of_advised, abs=0.02)


def test_visits_go_to_each_doubtful_group_before_any_sure_site():
    chosen = picks(99)
    assert chosen[0].site in SOUTH
    assert chosen[1].site in NORTH  # and not a neighbour of the first
    assert {pick.site for pick in chosen[-4:]} <= set(SURE)
    assert sorted(pick.site for pick in chosen) == list(range(len(XY)))
    assert (np.diff([pick.wrong for pick in chosen]) < 0).all()


def test_a_fresh_visit_counts_for_more_than_a_stale_one_and_a_later_one_not_at_all():
    def first_pick(south_window, north_window):
        rounds = visits_to(SOUTH, south_window), visits_to(NORTH, north_window)
        return picks(1, rounds[0].join(rounds))[0]

    assert first_pick(NOW, 5).site in NORTH
    assert first_pick(5, NOW).site in SOUTH
    assert first_pick(5, NOW).last_measured == 5
    assert first_pick(NOW + 1, NOW + 1) == picks(1)[0]


def test_the_instruments_site_is_visited_only_once_it_has_left():
    boards = boards_of(field_with_history(pilot_site=XY[1].tolist()))
    assert 1 not in [pick.site for pick in picks(99, boards=boards)]
    assert 1 in [pick.site for pick in picks(99, visits_to([5], 30), boards)]


def test_two_sensors_at_one_site_get_one_visit():
    assert len(picks(99, boards=boards_of(BOARDS.field, np.r_[XY[:2], XY[:2]]))) == 2


def test_a_large_fleet_is_cut_down_to_the_sites_worth_a_visit(monkeypatch):
    monkeypatch.setattr(advice, "MAX_SITES", 3)
    assert {pick.site for pick in picks(99, visits_to(SOUTH, NOW))} == set(NORTH)
    assert len(rank_instrument_sites(BOARDS).sites) == 3


def log_sample(noise_by_hour):
    rng = np.random.default_rng(0)
    means = rng.normal(0, 0.7, 30)
    truths = means[:, None] + noise_by_hour * rng.standard_normal((30, 24))
    return SpotSample(cycle=24, means=means.tolist(), truths=truths.tolist(), swings=())


def test_a_time_of_day_is_advised_only_if_it_makes_much_better_visits():
    noise = np.full(24, 0.6)
    assert best_time_to_visit(field_with_history(log_sample(noise)), DAILY) is None
    noise[:5] = 0.01  # at night
    noise[8:14] = 0.2
    field = field_with_history(log_sample(noise))
    assert best_time_to_visit(field, DAILY).startswith("Visit between 09:00 and 12:00 (UTC+02:00)")
    from_two = Schedule(start="2026-01-01T02:00+02:00", period="1d")
    assert best_time_to_visit(field, from_two).startswith("Visit between 11:00 and 14:00")
    assert best_time_to_visit(field, Schedule(start=DAILY.start, period="1h")) is None


def test_next_steps_move_an_instrument_only_if_it_is_badly_placed():
    sites = Sites(tuple(f"s{i}" for i in range(len(XY))), XY, ("point",) * len(XY))

    def steps(site):
        field = field_with_history(pilot_site=XY[site].tolist())
        return next_steps(field, sites, DAILY, boards_of(field))

    stay, visit = steps(1)
    assert "leave it at 's1'" in stay
    assert any(f"most at 's{site}', then" in visit for site in NORTH)
    assert "with it at 's9'" in steps(9)[0]
