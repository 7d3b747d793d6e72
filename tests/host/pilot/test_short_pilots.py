"""`fit` on short pilots, with one instrument or none and a few visits, and their later maps."""

import numpy as np
import pandas as pd
import pytest

from fieldbit.deployment.folder import load
from fieldbit_codegen.output.manifest import read_manifest
from tests.support.commands import run_command
from tests.support.deployments import edit
from tests.support.stored_pilots import without_report
from tests.support.weather import COLUMNS, Weather

WEATHER = Weather(stations=10, days=130, seed=1)
MONTH, LATER = 30, slice(30, None)
THRESHOLD = "--threshold", 60


class Farm:
    """A deployment with a board at some of a weather's stations, and the options of its fit.

    Each of the weather's days becomes one window of the given period.
    """

    def __init__(self, tmp_path, weather=WEATHER, boards=slice(None), period="1d"):
        self.weather, self.period = weather, pd.Timedelta(period.replace("d", "D"))
        self.folder = weather.write_unfitted(tmp_path / "farm", boards)
        self.boards = weather.ids[boards]
        self.toml = self.folder / "deployment.toml"
        edit(self.toml, '"1d"', f'"{period}"')

    def times(self, windows):
        """Return the time of each window number, which may have a fraction."""
        moments = pd.Timestamp("2025-01-01") + pd.Index(windows) * self.period
        return moments.round("s").strftime("%Y-%m-%dT%H:%M:%SZ")

    def logs(self, windows, truth_at):
        """Write the boards' logs, with the truth at some stations. Return the file."""
        rows = self.weather.logs(windows, truth_at)
        days = (pd.to_datetime(rows.time) - pd.Timestamp("2025-01-01T00:00Z")) / pd.Timedelta("1D")
        rows = rows.assign(time=self.times(days))[rows.station.isin(self.boards)]
        rows.dropna(axis="columns", how="all").to_csv(self.folder / "logs.csv", index=False)
        return self.folder / "logs.csv"

    def visits(self, rounds, stations=None):
        """Write a spot reading for each station in each of these windows. Return the option."""
        stations = range(len(self.boards)) if stations is None else stations
        pairs = np.array([(station, window) for window in rounds for station in stations])
        columns = {
            "sensor": self.weather.ids[pairs[:, 0]],
            "time": self.times(pairs[:, 1] + 0.4 + 0.01 * pairs[:, 0]),
            "value": self.weather.damp[tuple(pairs.T)].round(2),
        }
        pd.DataFrame(columns).to_csv(self.folder / "visits.csv", index=False)
        return "--visits", self.folder / "visits.csv"

    def fit(self, *options, windows=MONTH, instruments=(0,), ok=True):
        """Fit to the first windows, and return all that the command said."""
        logs = self.logs(slice(windows), list(instruments))
        columns = COLUMNS if instruments else COLUMNS[:2]
        done = run_command("fit", self.folder, logs, *columns, *options, ok=ok)
        return done.stdout + done.stderr

    def later_map(self, *options):
        """Return the rows of `replay --out` after the pilot, with the truth as `damp`."""
        out = self.folder / "out.csv"
        run_command(
            "replay", self.folder, self.logs(LATER, []), *COLUMNS[:2], *options, "--out", out
        )
        rows = pd.read_csv(out)
        stations = rows["place" if "--at" in options else "sensor"].str[1:].astype(int)
        return rows.assign(damp=self.weather.damp[stations, rows.window])


def brier_score(rows):
    return ((rows.probability - (rows.damp >= 60)) ** 2).mean()


def is_useful(rows):
    """Return whether a map clearly beats the best constant probability."""
    return brier_score(rows) < 0.9 * (rows.damp >= 60).var()


def wrong_and_expected(rows):
    """Return the share of a map's states that are wrong, and the share that it expected."""
    wrong = (rows.probability > 0.5) != (rows.damp >= 60)
    return wrong.mean(), np.minimum(rows.probability, 1 - rows.probability).mean()


def test_one_instrument_that_saw_one_state_leaves_the_other_sites_in_doubt(tmp_path):
    farm = Farm(tmp_path, Weather(stations=5, days=50, seed=1))
    threshold = round(farm.weather.damp[0, :MONTH].max()) + 1
    with without_report():
        said = farm.fit("--threshold", threshold)
    assert "all on one side of the threshold" in said and "Take a spot reading at each site" in said

    rows = farm.later_map()
    unmeasured = rows[rows.sensor != "s0"]
    assert unmeasured.probability.between(0.001, 0.9).all()
    assert 0.02 < unmeasured.probability.mean() < 0.3


@pytest.mark.soak
@pytest.mark.parametrize("side", [-1, 1])
def test_the_state_that_the_instrument_never_saw_is_found_later(tmp_path, side):
    farm = Farm(tmp_path)
    threshold = side * (round((side * WEATHER.damp[0, :MONTH]).max()) + 1)
    farm.fit("--threshold", threshold)
    assert "Only one state was measured" in (farm.folder / "fit-report.html").read_text()

    rows = farm.later_map()
    chance_of_unseen = rows.probability if side == 1 else 1 - rows.probability
    is_unseen = (rows.damp >= threshold) == (side == 1)
    assert is_unseen.sum() >= 5
    assert chance_of_unseen[is_unseen].mean() > 2 * chance_of_unseen[~is_unseen].mean()
    assert chance_of_unseen[is_unseen].min() > 0.005


@pytest.mark.soak
def test_visits_with_no_instrument_give_a_useful_map(tmp_path):
    farm = Farm(tmp_path)
    farm.fit(*THRESHOLD, *farm.visits([2, 9, 16, 23]), instruments=())
    assert is_useful(farm.later_map())


@pytest.mark.soak
def test_a_single_round_on_a_dry_day_does_not_rule_out_damp_days(tmp_path):
    farm = Farm(tmp_path)
    assert WEATHER.damp[:, 9].max() < 60
    said = farm.fit(*THRESHOLD, *farm.visits([9]), instruments=())
    assert "in 1 window" in said and "the model is rough" in said
    assert farm.later_map().probability.mean() > 0.05


@pytest.mark.soak
@pytest.mark.parametrize(
    ("instruments", "rounds"),
    [((), [9]), ((0,), [15])],
    ids=["one round", "an instrument and a round"],
)
def test_over_many_pilots_maps_are_wrong_as_often_as_they_expect(tmp_path, instruments, rounds):
    """One short pilot may be lucky or unlucky, so only the average of several can be judged."""
    maps = []
    for seed in range(1, 9):
        farm = Farm(tmp_path / str(seed), Weather(stations=10, days=70, seed=seed))
        visits = farm.visits(rounds, range(len(instruments), 10))
        with without_report():
            farm.fit(*THRESHOLD, *visits, instruments=instruments)
        maps.append(farm.later_map())
    wrong, expected = wrong_and_expected(pd.concat(maps))
    assert wrong == pytest.approx(expected, abs=0.05)


@pytest.mark.soak
def test_an_instrument_for_five_days_gives_a_map_and_a_warning_that_it_is_rough(tmp_path):
    farm = Farm(tmp_path)
    said = farm.fit(*THRESHOLD, windows=5)
    assert "in 5 windows, so the model is rough" in said and "No verdict yet" in said
    rows = farm.later_map()
    assert len(rows) == 10 * 100 and rows.probability.between(0.05, 0.95).all()


@pytest.mark.soak
@pytest.mark.parametrize("source", ["instrument", "visits"])
def test_four_true_values_are_refused_with_what_to_measure(tmp_path, source):
    farm = Farm(tmp_path)
    before = farm.toml.read_text()
    if source == "instrument":
        said = farm.fit(*THRESHOLD, windows=4, ok=False)
    else:
        said = farm.fit(*THRESHOLD, *farm.visits([9], range(4)), instruments=(), ok=False)
    assert "leave an instrument beside a board for 5 windows" in said
    assert "take a spot reading at 5 sites" in said
    assert farm.toml.read_text() == before


@pytest.mark.soak
def test_a_truth_that_never_changes_is_refused_with_what_to_measure(tmp_path):
    weather = Weather(stations=5, days=MONTH)
    weather.damp[:] = 100
    said = Farm(tmp_path, weather).fit(*THRESHOLD, ok=False)
    assert "never changes from 100" in said and "visit a site where it differs" in said


@pytest.mark.soak
def test_alpha_needs_only_state_0(tmp_path):
    farm = Farm(tmp_path)
    measured = WEATHER.damp[0, :MONTH]
    refusal = farm.fit("--alpha", 0.1, "--threshold", round(measured.min()) - 1, ok=False)
    assert "--alpha needs windows in state 0" in refusal and "Leave the option out" in refusal

    threshold = round(measured.max()) + 1
    farm.fit("--alpha", 0.1, "--threshold", threshold)
    assert read_manifest(farm.folder).profiles["point"].p01 <= 0.1
    rows = farm.later_map()
    is_high = rows.damp >= threshold
    assert rows.bit[~is_high].mean() < 0.25 < 0.5 < rows.bit[is_high].mean()


@pytest.mark.soak
@pytest.mark.parametrize("period", ["1h", "7d"])
def test_visits_count_in_windows_of_any_length(tmp_path, period):
    farm = Farm(tmp_path, period=period)
    farm.fit(*THRESHOLD, *farm.visits([15], range(1, 10)))
    unvisited = farm.later_map()
    assert is_useful(unvisited)

    visited = farm.later_map(*farm.visits([40, 70, 100]))
    is_before = visited.window < 40
    pd.testing.assert_frame_equal(visited[is_before], unvisited[is_before])
    in_round = visited.window.isin([40, 70, 100])
    assert brier_score(visited[in_round]) < 0.7 * brier_score(unvisited[in_round])


@pytest.mark.soak
def test_a_profile_with_only_visits_gets_a_detector_of_its_own(tmp_path):
    farm = Farm(tmp_path)
    sites = pd.read_csv(farm.folder / "sensors.csv").assign(profile=["point", "integral"] * 5)
    sites.to_csv(farm.folder / "sensors.csv", index=False)
    farm.fit(*THRESHOLD, *farm.visits([5, 15, 25], range(1, 10)))

    built = read_manifest(farm.folder).profiles
    assert [profile.test for profile in built.values()] == ["learned", "learned"]
    assert built["point"].tables != built["integral"].tables
    rows = farm.later_map()
    visited_only = rows[rows.sensor.isin(sites.id[sites.profile == "integral"])]
    assert (visited_only.bit == (visited_only.damp >= 60)).mean() > 0.65
    assert is_useful(rows)


def on_hills(stations=24):
    """Return a weather that is drier on higher ground, and a table of its stations' heights."""
    weather = Weather(stations=stations, days=70, seed=2)
    heights = np.random.default_rng(0).uniform(100, 500, stations).round()
    weather.damp -= (heights[:, None] - 300) / 12
    x, y = weather.xy.T
    return weather, pd.DataFrame({"id": weather.ids, "x": x, "y": y, "height": heights})


def error_without_a_board(farm, places, *options):
    """Fit to an instrument and two rounds. Return the later maps' RMS error where no board is."""
    with without_report():
        farm.fit(*THRESHOLD, *farm.visits([8, 22], range(1, len(farm.boards))), *options)
    at = farm.folder / "places.csv"
    places[~places.id.isin(farm.boards)][["id", "x", "y"]].to_csv(at, index=False)
    rows = farm.later_map("--at", at)
    return np.sqrt(((rows.latent - rows.damp) ** 2).mean())


@pytest.mark.soak
def test_a_covariate_lowers_the_error_at_places_with_no_board(tmp_path):
    weather, places = on_hills()
    places.to_csv(tmp_path / "heights.csv", index=False)
    farm = Farm(tmp_path, weather, boards=slice(14))
    without = error_without_a_board(farm, places)
    informed = error_without_a_board(farm, places, "--covariates", tmp_path / "heights.csv")
    assert informed < 0.8 * without


@pytest.mark.soak
def test_a_mean_from_a_file_is_kept_and_used_beside_visits(tmp_path):
    weather, places = on_hills()
    farm = Farm(tmp_path, weather, boards=slice(14))
    without = error_without_a_board(farm, places)

    farm = Farm(tmp_path / "with-mean", weather, boards=slice(14))
    means = places[["x", "y"]].assign(mean=60 - (places.height - 300) / 12)
    means.to_csv(farm.folder / "mean.csv", index=False)
    edit(farm.toml, "[window]", '[field]\nmean = { file = "mean.csv" }\n\n[window]')
    assert error_without_a_board(farm, places) < 0.8 * without
    assert 'mean = { file = "mean.csv" }' in farm.toml.read_text()
    assert load(farm.folder).config.field.history
