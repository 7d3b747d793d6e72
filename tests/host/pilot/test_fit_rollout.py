"""`fit --rollout`, which offers a new model unless it is worse than the current one."""

import copy
import shutil

import numpy as np
import pytest

from fieldbit.deployment.folder import load
from fieldbit.deployment.state.ota_offers import read_offers
from fieldbit.pilot.comparison import compare_errors
from tests.support.lengths import soak
from tests.support.stored_pilots import readings_of, reference_at, store_items, without_report
from tests.support.weather import COLUMNS, UNFITTED, Weather

WEATHER = Weather(stations=5, days=60, seed=1)
PILOT, SEASON = range(30), range(30, 60)
ROLLOUT = "--test", "learned", "--rollout"
HAND_WRITTEN = """
[field]
mean = 60
threshold = 60
kernel = { type = "matern52", length = 4, std = 10 }
grid = { x = [0, 10], y = [0, 10], nx = 9, ny = 9 }

[signal]
h0 = { kernel = { type = "matern12", length = 5 }, warp = { type = "norm", loc = 15, scale = 5 } }
h1 = { kernel = { type = "matern12", length = 5 }, warp = { type = "norm", loc = 15, scale = 3 } }

[profiles]
point = { kind = "point", samples = 24, duration = 23, noise_std = 0.2, test = "copula" }
"""


def store_days(folder, weather, days):
    references = [reference_at(weather, station, day) for station in range(5) for day in days]
    store_items(folder, readings_of(weather, days), references)


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module", autouse=True)
def no_pictures():
    with without_report():
        yield


@pytest.fixture(scope="module")
def first_rollout(cli, tmp_path_factory):
    folder = WEATHER.write_unfitted(tmp_path_factory.mktemp("rollout") / "farm")
    store_days(folder, WEATHER, PILOT)
    return folder, cli("fit", folder, *ROLLOUT).stdout


@pytest.fixture
def farm(first_rollout, tmp_path, quick_builds):
    return shutil.copytree(first_rollout[0], tmp_path / "farm")


def test_a_first_model_is_offered_to_all_and_maps_the_pilot(first_rollout):
    folder, said = first_rollout
    assert list(read_offers(folder).sensors) == list(WEATHER.ids)
    assert "to 5 sensors" in said and "current model" not in said
    assert "30 windows with stored readings have maps" in said


def shuffle_truths(weather, rng):
    weather.damp[:, 30:] = rng.permuted(weather.damp[:, 30:], axis=1)


def stick_probes(weather, rng):
    weather.readings[:, 30:] = 15.5


def change_one_instruments_unit(weather, rng):
    weather.damp[2, 30:] = 32 + 1.8 * weather.damp[2, 30:]


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (shuffle_truths, "no longer follow the true values"),
        soak(stick_probes, "no longer follow the true values"),
        soak(change_one_instruments_unit, "The true values at 's2' are near"),
    ],
)
def test_a_refit_on_spoilt_data_changes_nothing(cli, farm, spoil, reason):
    weather = copy.deepcopy(WEATHER)
    spoil(weather, np.random.default_rng(0))
    store_days(farm, weather, SEASON)
    before = files_in(farm)
    said = cli("fit", farm, *ROLLOUT).stdout
    assert reason in said and "On 30 windows that neither model had learned from" in said
    assert "without --rollout" in said
    assert files_in(farm) == before


@pytest.mark.soak
def test_a_poorer_test_is_refused_on_the_pilots_own_windows(cli, farm):
    before = files_in(farm)
    said = cli("fit", farm, "--test", "nlrt", "--rollout").stdout
    assert "On all 30 windows" in said and "worse, by more than chance" in said
    assert files_in(farm) == before


@pytest.mark.soak
def test_a_new_season_is_offered_once(cli, farm):
    weather = copy.deepcopy(WEATHER)
    weather.readings[:, 30:] *= 1.6  # warmer, with wider swings
    store_days(farm, weather, SEASON)
    first_offers = read_offers(farm)
    assert "Offered the new tables to 5 sensors" in cli("fit", farm, *ROLLOUT).stdout
    offers, backups = read_offers(farm), set(farm.glob("*.bak"))
    assert offers.sensors["s0"].tables != first_offers.sensors["s0"].tables

    said = cli("fit", farm, *ROLLOUT).stdout
    assert "is unchanged" in said and "no new offer" in said
    assert (read_offers(farm), set(farm.glob("*.bak"))) == (offers, backups)


@pytest.mark.soak
def test_logs_are_compared_at_the_new_threshold_and_in_each_models_slots(cli, farm):
    old_threshold = load(farm).config.field.threshold
    logs = WEATHER.write_logs(farm / "logs.csv")
    said = cli("fit", farm, logs, *COLUMNS, "--threshold", 66, "--samples", 12, *ROLLOUT).stdout
    assert "of 150 states wrong" in said and f"tables are for {old_threshold:g}" in said
    assert "Offered the new tables" in said


@pytest.mark.soak
def test_a_current_model_that_cannot_be_read_is_replaced(cli, farm):
    shutil.rmtree(farm / "findings")
    said = cli("fit", farm, *ROLLOUT).stdout
    assert "cannot be compared" in said and "is missing" in said
    assert load(farm).config.findings


@pytest.mark.soak
def test_a_hand_written_model_is_scored_on_every_window(cli, tmp_path, quick_builds):
    folder = WEATHER.write_unfitted(tmp_path / "farm")
    (folder / "deployment.toml").write_text(f"name = 'farm'\n{UNFITTED}{HAND_WRITTEN}")
    store_days(folder, WEATHER, PILOT)
    said = cli("fit", folder, *ROLLOUT).stdout
    assert "On 30 windows that neither" in said and "Offered the new tables" in said


def test_chance_seldom_makes_an_equal_map_worse_and_a_poor_map_always_is():
    rng = np.random.default_rng(0)

    def chances(truth, noise):
        # All sites share a part of a map's error, as they share the weather.
        error = rng.normal(size=truth.shape) + rng.normal(size=truth.shape[1])
        return 1 / (1 + np.exp(-2 * (truth + noise * error)))

    def refusals(noise):
        truths = rng.normal(size=(100, 10, 30))
        return sum(
            compare_errors(chances(truth, 0.4), chances(truth, noise), truth, 0).is_clearly_worse
            for truth in truths
        )

    assert refusals(noise=0.4) <= 12
    assert refusals(noise=1.5) >= 97
