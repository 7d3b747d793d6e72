"""The methods' predictions, and the advice that follows from their errors."""

import json

import numpy as np
import pandas as pd
import pytest

from fieldbit.fusion.channels import Channels
from fieldbit.fusion.observations import Observations
from fieldbit.fusion.sblue import probabilities
from fieldbit.pilot.predictions import predict_states
from fieldbit.pilot.skill import Skill
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.model.kernels import Kernel
from tests.support.weather import COLUMNS, NETWORK


def predictions_with(wrong, windows=200, sites=50, share_of_state_1=0.5, seed=0):
    """Each method is wrong at random, as often as `wrong` says."""
    rng = np.random.default_rng(seed)
    window, site = np.divmod(np.arange(windows * sites), sites)
    state = rng.random(len(site)) < share_of_state_1
    luck = rng.random(len(site))
    chances = {name: np.where(state != (luck < rate), 0.9, 0.1) for name, rate in wrong.items()}
    return pd.DataFrame({"window": window, "site": site, "state": state} | chances)


@pytest.mark.parametrize(
    ("wrong", "headline", "keeps_instrument"),
    [
        ((0.4, 0.15, 0.07, 0.068), "Use the boards if you cannot keep the instrument.", True),
        ((0.4, 0.28, 0.24, 0.18), "Use the boards.", True),
        ((0.4, 0.15, 0.3, 0.148), "Use the boards.", False),
        ((0.4, 0.39, 0.3, 0.2), "Use the boards together with the instrument.", True),
        ((0.1, 0.098, 0.1, 0.097), "Buy no boards for this", False),
    ],
)
def test_the_advice_follows_the_errors(wrong, headline, keeps_instrument):
    methods = "average", "boards", "reference", "both"
    advice = Skill.of(predictions_with(dict(zip(methods, wrong, strict=True)))).advice
    assert advice.headline.startswith(headline)
    assert ("Keep the instrument" in str(advice)) == keeps_instrument


def test_boards_must_beat_the_visits_and_not_only_the_average_map():
    wrong = {"average": 0.4, "boards": 0.2, "visits": 0.1, "boards_visits": 0.1}
    assert Skill.of(predictions_with(wrong)).advice.headline.startswith("Buy no boards")


@pytest.mark.parametrize(
    ("gain_in_one_window", "headline"), [(True, "It is too early"), (False, "Use the boards")]
)
def test_many_sites_in_one_lucky_window_do_not_decide_the_advice(gain_in_one_window, headline):
    predictions = predictions_with({"average": 0, "boards": 0}, windows=5, sites=500)
    is_missed = predictions.window == 2 if gain_in_one_window else predictions.site < 100
    skill = Skill.of(predictions.assign(average=abs(is_missed - predictions.average)))
    assert (skill.methods["average"].wrong, skill.methods["boards"].wrong) == (0.2, 0)
    assert skill.advice.headline.startswith(headline)


@pytest.mark.parametrize(
    ("extent", "reason"),
    [
        ({"share_of_state_1": 0}, "was in state 0. A map that never changes gets none"),
        ({"share_of_state_1": 0.9995}, "State 0 was measured too seldom"),
        ({"windows": 3}, "Only 3 windows could be checked"),
        ({"windows": 10, "sites": 2}, "Too few true values"),
    ],
)
def test_there_is_no_verdict_from_one_state_or_from_few_windows(extent, reason):
    advice = Skill.of(predictions_with({"average": 0.4, "boards": 0}, **extent)).advice
    assert advice.headline == "No verdict yet." and reason in str(advice)


def test_windows_that_are_fused_together_get_the_maps_that_each_gets_alone():
    rng = np.random.default_rng(0)
    field = FieldModel(mean=1, threshold=1.3, kernel=Kernel(type="matern52", length=4))
    sites, points = rng.uniform(0, 10, (2, 8, 2))
    channels = Channels.of_states(field, sites[:6], np.full(6, 0.1), np.full(6, 0.8))
    values = np.c_[rng.integers(0, 2, (40, 6)), rng.normal(1, 1, (40, 2))]
    values[rng.random(values.shape) < np.linspace(-0.3, 1.1, 40)[:, None]] = np.nan
    both = Observations(channels.with_references(sites[6:]), values)
    predictions = predict_states(both, points, truths=np.zeros((40, 8)))
    alone = {"both": both, "boards": both.bits_only(), "reference": both.references_only()}
    for method, observations in alone.items():
        expected = probabilities(observations, points).ravel()
        assert predictions[method].to_numpy() == pytest.approx(expected)


def test_visits_add_methods_to_a_replay_and_change_none_of_the_others(cli, learned):
    logs = NETWORK.write_logs(learned / "logs.csv", slice(100, 104))
    visits = [f"s{site},2025-04-12T10:00Z,{NETWORK.damp[site, 101]}\n" for site in range(1, 12)]
    (learned / "visits.csv").write_text("sensor,time,value\n" + "".join(visits))
    command = "replay", learned, logs, *COLUMNS, "--reference", "s0", "--json"
    plain = json.loads(cli(*command).stdout)["worth"]
    more = "--visits", learned / "visits.csv", "--out", learned / "out.csv"
    visited = json.loads(cli(*command, *more).stdout)["worth"]

    assert plain["ways"].keys() == {"guess", "average", "boards", "reference", "both"}
    assert plain["ways"].items() < visited["ways"].items()
    assert plain["confidence"] == visited["confidence"]
    added = visited["ways"].keys() - plain["ways"].keys()
    assert added == {"visits", "boards_visits", "reference_visits", "all"}
    rows = pd.read_csv(learned / "out.csv").query("sensor != 's0'")
    brier = ((rows.probability - rows.truth) ** 2).mean()
    assert visited["ways"]["all"]["brier"] == pytest.approx(brier)
