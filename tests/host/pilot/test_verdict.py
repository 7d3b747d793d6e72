"""What a fit's verdict checks and says, for each kind of pilot, and the covariates' effects."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

from fieldbit.logs.series import LogQuery
from fieldbit.pilot.fit_folder import fit_without_saving
from fieldbit.pilot.fitting.inputs import FitOptions
from fieldbit.pilot.fitting.output.effects import describe_effect, visit_value
from fieldbit.pilot.fitting.output.verdict import verdict_of
from fieldbit.pilot.fitting.visit_checks import predict_later_rounds, predict_within_rounds
from fieldbit.pilot.predictions import METHODS
from fieldbit_codegen.model.covariates import Covariate
from fieldbit_codegen.model.normal_scores import NormalScoreTransform
from tests.support.weather import COLUMNS, Weather

WEATHER = Weather(stations=10, days=80, seed=2)
HOURLY_STD = 2  # of the truth around its day's mean


def write_pilot(tmp_path, days, rounds=(), instruments=1, instrument_days=None):
    """The first stations have an instrument, and the others a spot reading on each of `rounds`."""
    logs = WEATHER.logs(slice(days))
    station, hour = np.divmod(np.arange(len(logs)), 24 * days)
    is_logged = (station < instruments) & (hour < 24 * (instrument_days or days))
    is_visit = (station >= instruments) & np.isin(hour, 24 * np.array(rounds) + 11)
    damp = logs.damp + np.random.default_rng(0).normal(0, HOURLY_STD, len(logs))
    logs.assign(damp=damp.where(is_logged | is_visit)).to_csv(tmp_path / "logs.csv", index=False)
    return WEATHER.write_unfitted(tmp_path / "farm"), tmp_path / "logs.csv"


def fitted(tmp_path, days, threshold=60, test="learned", **pilot):
    folder, logs = write_pilot(tmp_path, days, **pilot)
    query, options = LogQuery([logs], "temperature", "damp"), FitOptions(threshold, test)
    return fit_without_saving(folder, query, options, report=lambda *progress: None).fit


def with_truths_raised(fit, where):
    """Return the fit with the same parameters, but with much higher truths at an index."""
    panel = fit.pilot.panel
    rise = np.zeros(panel.truth.shape)
    rise[where] = 2
    panel = replace(panel, truth_scores=panel.truth_scores + rise, truth=panel.truth + 10 * rise)
    winner = replace(fit.winner, field_fit=replace(fit.winner.field_fit, panel=panel))
    return replace(fit, pilot=replace(fit.pilot, panel=panel), winner=winner)


@pytest.fixture(scope="module")
def three_rounds(tmp_path_factory):
    return fitted(tmp_path_factory.mktemp("rounds"), days=20, rounds=(0, 9, 19))


def test_a_round_is_predicted_from_earlier_ones_and_never_from_itself_or_later_ones(three_rounds):
    before = predict_later_rounds(three_rounds)
    after = predict_later_rounds(with_truths_raised(three_rounds, np.s_[1:, 9]))
    assert set(before.window) == {9, 19} and 0 not in set(before.site)
    change = (after[list(METHODS)] - before[list(METHODS)]).abs().groupby(before.window).max()
    assert not change.loc[9].any()
    assert (change.loc[19] > 0).to_dict() == {name: uses.visits for name, uses in METHODS.items()}


def test_two_checked_rounds_give_a_table_of_all_methods_and_no_verdict_yet(three_rounds):
    verdict = verdict_of(three_rounds)
    [check] = verdict.checks
    assert check.skill.methods.keys() == {"guess", *METHODS}
    assert "18 spot readings at 9 sites, on 2 days" in check.how
    assert "errors of their own" in check.how and "in another season" in check.caution
    assert verdict.advice.headline == "No verdict yet."


def test_a_visits_error_is_given_in_the_truths_units(three_rounds):
    error, lifetime = visit_value(three_rounds)
    assert float(re.search(r"about ([\d.]+),", error)[1]) == pytest.approx(HOURLY_STD, rel=0.4)
    next_window, next_month, for_good = map(int, re.findall(r"(\d+)%", lifetime))
    assert 100 > next_window >= next_month >= for_good > 0


@pytest.mark.soak
def test_one_round_is_checked_within_its_day_and_gives_no_verdict(tmp_path):
    fit = fitted(tmp_path, days=30, rounds=(0,))
    verdict = verdict_of(fit)
    assert "say nothing about other days" in verdict.checks[0].caution
    assert verdict.advice.headline == "No verdict yet."
    assert "again in a few weeks" in str(verdict.advice)

    before = predict_within_rounds(fit)
    after = predict_within_rounds(with_truths_raised(fit, np.s_[3, 0]))
    change = (after["all"] - before["all"]).groupby(before.site).sum()
    assert change[3] == 0 and change.any()


@pytest.mark.soak
def test_one_instrument_alone_gives_no_verdict_on_the_map(cli, tmp_path, quick_builds):
    folder, logs = write_pilot(tmp_path, days=30)
    said = cli("fit", folder, logs, *COLUMNS).stdout
    for text in (said, (folder / "fit-report.html").read_text()):
        assert "No verdict yet." in text and "could not be checked elsewhere" in text
        assert re.search(r"wrong bit on \d+ of 30 days", text) and "Take a spot reading" in text
        assert "left out of the fit" not in text and "was wrong" not in text


@pytest.mark.soak
@pytest.mark.parametrize("instruments", [1, 10])
def test_one_state_gives_no_verdict_and_no_figures(tmp_path, instruments):
    fit = fitted(tmp_path, days=30, threshold=120, rounds=(0, 9, 19), instruments=instruments)
    verdict = verdict_of(fit)
    assert not verdict.checks
    assert str(verdict.advice).startswith("No verdict yet. Only state 0 was measured.")


@pytest.mark.soak
@pytest.mark.parametrize(
    ("pilot", "methods"),
    [
        ({"instruments": 0}, {"visits", "boards_visits"}),
        ({"instrument_days": 20}, {"visits", "boards_visits", "average", "boards"}),
        ({"instruments": 1}, set(METHODS)),
    ],
)
def test_many_rounds_give_a_verdict_on_just_what_was_there(tmp_path, pilot, methods):
    verdict = verdict_of(fitted(tmp_path, days=80, rounds=range(0, 80, 7), **pilot))
    [check] = verdict.checks
    assert check.skill.methods.keys() == {"guess", *methods} and check.skill.windows == 11
    assert verdict.advice.is_judged
    assert ("With the instrument gone" in str(verdict.advice)) == ("all" in methods)


@pytest.mark.soak
@pytest.mark.parametrize("test", ["learned", "copula"])
def test_several_instruments_and_visits_give_both_checks(tmp_path, test):
    fit = fitted(tmp_path, days=40, test=test, rounds=(0, 20), instruments=3)
    logs, rounds = verdict_of(fit).checks
    assert "120 logged values at 3 sites" in logs.how and "not tried" not in logs.how
    assert rounds.skill.label("all") == "The boards, the 3 instruments and visits"
    for check in (logs, rounds):
        assert ("The boards' detector" in check.how) == (test != "learned")


@pytest.mark.parametrize(
    ("coefficient", "words"),
    [
        (0.1, "rh rises by about 4 ± 1.6."),
        (-0.1, "rh falls by about 4 ± 1.6."),
        (0.01, "cannot be told from none. On average, rh may fall by 1.2 or rise by 2."),
    ],
)
def test_a_covariates_effect_is_given_in_the_users_units(coefficient, words):
    """The sites span 4 standard deviations of the covariate, and the truth's own is 10."""
    transform = NormalScoreTransform.from_sample(60 + 10 * ndtri(np.linspace(0, 1, 9999)[1:-1]))
    height = Covariate.model_construct(name="height", low=10, high=930, centre=300, scale=230)
    sentence = describe_effect(height, coefficient, 0.02, transform, "rh")
    assert sentence.startswith("height: from 10 to 930, ") and sentence.endswith(words)


@pytest.mark.soak
def test_fit_and_its_report_tell_a_real_covariate_from_noise(cli, tmp_path, quick_builds):
    weather, rng = Weather(stations=30, days=30), np.random.default_rng(1)
    height, noise = rng.uniform(0, 1000, (2, 30)).round()
    weather.damp += 0.03 * height[:, None]
    x, y = weather.xy.T
    table = pd.DataFrame({"id": weather.ids, "x": x, "y": y, "height": height, "<i>noise": noise})
    table.to_csv(tmp_path / "covariates.csv", index=False)
    folder, logs = weather.write_unfitted(tmp_path / "farm"), weather.write_logs(tmp_path / "a.csv")
    said = cli("fit", folder, logs, *COLUMNS, "--covariates", tmp_path / "covariates.csv").stdout
    report = (folder / "fit-report.html").read_text()
    assert "<i>" not in report
    for text in (said, report):
        rise, margin = re.search(
            r"height: .*? rises by about ([\d.]+) ± (\d[\d.]*)\.", text
        ).groups()
        assert float(rise) == pytest.approx(0.03 * np.ptp(height), abs=float(margin))
        assert re.search(r"noise: from \d+ to \d+, its effect cannot be told from none", text)
