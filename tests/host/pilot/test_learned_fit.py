"""A deployment that `fit` has trained: its report, its thresholds, and its maps of later days."""

import json
import re
import runpy
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import fieldbit_edge
from fieldbit.deployment.folder import load
from fieldbit_codegen.output.manifest import read_manifest, tables_path
from tests.support.deployments import edit
from tests.support.flashed import run_flashed
from tests.support.services import WITH_TOKEN, Server
from tests.support.weather import COLUMNS, NETWORK, PILOT, THRESHOLD, Weather


def replayed(cli, folder, *options, logs="later.csv"):
    """The rows of `--out`, and the JSON."""
    out = "--out", folder / "out.csv", "--json"
    done = cli("replay", folder, folder / logs, *COLUMNS, *out, *options, env=WITH_TOKEN)
    return pd.read_csv(folder / "out.csv"), json.loads(done.stdout) | {"stderr": done.stderr}


def probabilities(server, window, sensors=range(12)):
    places = [dict(zip("xy", NETWORK.xy[sensor], strict=True)) for sensor in sensors]
    return [server.get(f"/v1/windows/{window}/point", **xy)["probability"] for xy in places]


def test_the_report_opens_with_the_question_and_no_station_is_blamed_for_lacking_a_truth(built):
    said, report = (
        (built("learned") / name).read_text() for name in ("said.txt", "fit-report.html")
    )
    assert "warning" not in said
    assert re.findall("<h2>(.*?)</h2>", report)[0] == "Are the boards worth it?"
    assert said.startswith("Are the boards worth it? Use the boards")
    assert "90% to 100%" in report and "What a visit is worth" in report
    for text in (said, report):
        assert "at 6 sites, on 100 days" in text and "What visits would add was not tried" in text
        assert "in another season the map may be wrong several times as often" in text
        assert all(
            way in text for way in ("Guessing", "average map", "instrument alone", "and the instr")
        )
    assert not re.search(r"\b(p01|p11|calls|stations|bytes)\b", said)


def test_later_days_are_mapped_better_than_by_the_average_and_as_well_as_is_said(cli, learned):
    rows, summary = replayed(cli, learned, "--reference", "s0")
    ways = summary["worth"]["ways"]
    assert ways["both"]["brier"] < ways["boards"]["brier"] < 0.7 * ways["average"]["brier"]
    assert ways["boards"]["wrong"] == pytest.approx(ways["boards"]["stated"], abs=0.05)
    assert "warning" not in summary["stderr"]

    others, own = rows[rows.sensor != "s0"], rows[rows.sensor == "s0"]
    assert summary["scored"] == summary["worth"]["calls"] == len(others) == 11 * 60
    assert ways["both"]["brier"] == pytest.approx(((others.probability - others.truth) ** 2).mean())
    assert (own.probability.round() == own.truth).all()


def test_a_flashed_board_has_its_sites_own_threshold(cli, learned, tmp_path):
    rows, _ = replayed(cli, learned)
    thresholds = set()
    dampness = NETWORK.damp[:12].mean(axis=1)
    for number in (dampness.argmin(), dampness.argmax()):
        board = tmp_path / f"board{number}"
        cli("flash", learned, f"s{number}", "--url", "http://127.0.0.1:1", "--out", board)
        script = (
            "import json, fieldbit_edge, fieldbit_tables\nd = fieldbit_edge.load(fieldbit_tables)\n"
            f"windows = {NETWORK.readings[number, 100:].round(2).tolist()}\n"
            "print(json.dumps([d.threshold, [d.decide(w) for w in windows]]))"
        )
        threshold, bits = run_flashed(board, script)
        assert bits == rows.bit[rows.sensor == f"s{number}"].tolist()
        thresholds.add(round(threshold, 2))
    assert len(thresholds) == 2


def test_the_service_maps_as_replay_does_also_after_sensors_are_added_and_a_refit(cli, learned):
    with Server(learned) as server:
        rows, summary = replayed(cli, learned, "--url", server.url, "--reference", "s4")
        assert (summary["posted"]["stored"], summary["posted_references"]["stored"]) == (720, 60)
        before = probabilities(server, 130)
        assert before == pytest.approx(rows.probability[rows.window == 130].tolist(), abs=1e-6)
        assert server.get("/v1/sensors")["old_tables"] == 0

        tables = read_manifest(learned).profiles["point"].tables
        with (learned / "sensors.csv").open("a") as sensors:
            sensors.write("s12,{},{}\ns13,{},{}\n".format(*NETWORK.xy[12:].ravel()))
        assert probabilities(server, 130) == pytest.approx(before)
        rows, summary = replayed(cli, learned, "--url", server.url, "--reference", "s4")
        assert summary["posted"] | {"now": 0} == {
            "stored": 120,
            "duplicate": 720,
            "rejected": 0,
            "now": 0,
        }
        assert read_manifest(learned).profiles["point"].tables == tables
        before = probabilities(server, 130)
        assert before == pytest.approx(rows.probability[rows.window == 130][:12].tolist(), abs=1e-6)

        cli(
            "fit",
            learned,
            learned / "pilot.csv",
            *COLUMNS,
            "--to",
            "2025-03-20",
            "--test",
            "learned",
        )
        assert server.get("/v1/sensors")["old_tables"] == 14
        after = probabilities(server, 130)
        assert after != before and after == pytest.approx(before, abs=0.12)
        new = read_manifest(learned).profiles["point"].tables
        server.post(("s0", 5, 1, new), ("s1", 5, 1, tables))
        assert server.get("/v1/windows/5/point", x=5, y=5)["reporting"] == 2


def test_each_bit_is_fused_with_the_threshold_that_made_it(cli, learned):
    """A gateway may run the profile's own tables, and a board its site's. Their 1s differ."""
    general = SimpleNamespace(**runpy.run_path(str(tables_path(learned, "point"))))
    rows, _ = replayed(cli, learned)
    differs = rows.bit != (rows.statistic > fieldbit_edge.load(general).threshold)
    sensor = differs.groupby(rows.sensor).mean().idxmax()
    own_is_higher = (rows.bit[differs & (rows.sensor == sensor)] == 0).all()
    with Server(learned) as server:
        assert server.post((sensor, 1, 1), (sensor, 2, 1, general.ID)).json()["stored"] == 2
        own, gateways = (probabilities(server, w, [int(sensor[1:])])[0] for w in (1, 2))
        assert abs(own - gateways) > 0.02 and (own > gateways) == own_is_higher
        far = f"{(int(general.ID, 16) + 5000) % 2**32:08x}"
        assert server.post((sensor, 3, 1, far)).json()["rejected"][0]["code"] == "unknown_tables"


def test_another_season_is_warned_of(cli, learned):
    logs = pd.read_csv(learned / "later.csv")
    logs.assign(temperature=logs.temperature + 8).to_csv(learned / "summer.csv", index=False)
    assert "outside the pilot's range" in replayed(cli, learned, logs="summer.csv")[1]["stderr"]


def test_scores_on_the_pilots_own_days_or_on_few_are_warned_of(cli, learned):
    said = replayed(cli, learned, "--from", "2025-04-08", logs="pilot.csv")[1]["stderr"]
    assert "100% of the scored windows lie within the pilot" in said
    assert "add --from 2025-04-11T00:00:00+00:00" in said and "these logs have 3" in said


def test_edits_either_hold_or_say_to_fit_again(cli, learned):
    path, ones = learned / "deployment.toml", replayed(cli, learned)[0].bit.mean()
    edit(path, f"threshold = {THRESHOLD}.0", "threshold = 55")
    rows, summary = replayed(cli, learned)
    assert rows.bit.mean() > ones + 0.2 and summary["wrong_bits"] < 0.25
    assert "follow field.threshold" in summary["stderr"]
    edit(path, "samples = 24", "samples = 12")
    assert "since the learned test was taught" in cli("build", learned, ok=False).stderr
    next((learned / "findings").iterdir()).unlink()
    assert "is missing; restore it" in cli("build", learned, ok=False).stderr


def test_the_learned_test_cannot_be_had_without_a_fit(cli, small):
    edit(small / "deployment.toml", '"copula"', '"learned"')
    assert "taught by `fieldbit fit`" in cli("build", small, ok=False).stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--value", "temperature", "--reference", "s0"), "needs --truth"),
        ((*COLUMNS, "--reference", "s99"), "has no such sensor"),
        ((*COLUMNS, "--reference", "s1"), "no truth for it"),
    ],
)
def test_a_reference_that_cannot_be_had_is_named(cli, built, options, message):
    folder = built("learned")
    assert message in cli("replay", folder, folder / "pilot.csv", *options, ok=False).stderr


def fit_on(cli, tmp_path, weather, logs, *options):
    folder = weather.write_unfitted(tmp_path / "pilot")
    logs.to_csv(tmp_path / "logs.csv", index=False)
    return folder, cli("fit", folder, tmp_path / "logs.csv", *COLUMNS, *options)


@pytest.mark.soak
def test_glitches_in_both_columns_are_counted_aloud_and_change_nothing(cli, tmp_path):
    weather = Weather(stations=6, days=30)
    logs = weather.logs()
    logs.loc[100::400, "temperature"], logs.loc[50::900, "damp"] = -127, 999.9
    folder, done = fit_on(cli, tmp_path, weather, logs, "--test", "learned")
    assert "11 values of 'temperature' lie far beyond the rest, like -127" in done.stdout
    assert "5 values of 'damp' lie far beyond the rest, like 999.9" in done.stdout
    assert load(folder).config.field.mean == pytest.approx(weather.damp.mean(), abs=0.01)


@pytest.mark.soak
def test_left_to_itself_fit_takes_the_learned_test_for_such_a_network(cli, tmp_path):
    folder, _ = fit_on(cli, tmp_path, NETWORK, NETWORK.logs(PILOT))
    built, report = (
        read_manifest(folder).profiles["point"],
        (folder / "fit-report.html").read_text(),
    )
    assert built.test == "learned" and built.site_thresholds
    assert "Only one model was tried: the learned detector" in report


@pytest.mark.soak
@pytest.mark.parametrize("test", ["learned", "copula"])
def test_alpha_holds_with_a_threshold_for_each_site(cli, tmp_path, test):
    weather = Weather(stations=16, days=400)
    options = "--test", test, "--alpha", 0.05, "--threshold", 60
    folder, _ = fit_on(
        cli, tmp_path, weather, weather.logs(slice(200), slice(None, None, 2)), *options
    )
    weather.write_logs(folder / "later.csv", slice(200, None))
    built = read_manifest(folder).profiles["point"]
    assert built.site_thresholds and built.p01 == pytest.approx(0.05, abs=0.005)
    # Each station errs in its own way for good, and the pilot had the truth of only eight.
    assert 0.02 < replayed(cli, folder)[1]["fpr"] < 0.12
    assert json.loads(cli("simulate", folder, "--json").stdout)["delivered"] == 48


def _visits(logs):
    """Each station's truth is taken at noon, on one day in ten."""
    day, station = np.arange(len(logs)) // 24 % 80, logs.station.str[1:].astype(int)
    return logs.assign(damp=logs.damp.where(logs.time.str.contains("T12") & (day % 10 == station)))


AWKWARD = {
    "visits": _visits,
    "one station has the truth": lambda logs: logs.assign(
        damp=logs.damp.where(logs.station == "s0")
    ),
    "two have": lambda logs: logs.assign(damp=logs.damp.where(logs.station < "s2")),
    "yes or no": lambda logs: logs.assign(damp=1 * (logs.damp > 60)),
    "mostly zero": lambda logs: logs.assign(damp=(logs.damp - 63).clip(lower=0)),
    "an instrument with no board": lambda logs: logs.assign(
        temperature=logs.temperature.where(logs.station != "s3")
    ),
    "a frozen sensor": lambda logs: logs.assign(
        temperature=logs.temperature.where(logs.station != "s3", 15)
    ),
    "whole degrees": lambda logs: logs.assign(temperature=logs.temperature.round()),
    "tiny units": lambda logs: logs.assign(
        temperature=logs.temperature * 1e-7, damp=logs.damp * 1e-8
    ),
}


@pytest.mark.soak
@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.parametrize("test", ["learned", "auto"])
@pytest.mark.usefixtures("quick_builds")
def test_an_awkward_pilot_still_gives_a_useful_and_honest_map(cli, tmp_path, case, test):
    weather = Weather(stations=10, days=200, seed=1)
    folder, _ = fit_on(
        cli, tmp_path, weather, AWKWARD[case](weather.logs(slice(80))), "--test", test
    )
    later = weather.logs(slice(80, None))
    if case in ("yes or no", "mostly zero", "tiny units"):
        later = AWKWARD[case](later)
    later.to_csv(folder / "later.csv", index=False)
    ways = replayed(cli, folder)[1]["worth"]["ways"]
    assert ways["boards"]["brier"] < 0.85 * ways["guess"]["brier"]
    assert ways["boards"]["wrong"] < ways["boards"]["stated"] + 0.08


@pytest.mark.soak
@pytest.mark.usefixtures("quick_builds")
def test_profiles_get_their_own_weights_and_one_with_no_logs_borrows(cli, tmp_path):
    folder = NETWORK.write_unfitted(tmp_path / "pilot")
    sites = pd.read_csv(folder / "sensors.csv").assign(profile=["point", "integral"] * 7)
    sites.loc[14] = "s14", 5, 5, "spare"
    sites.to_csv(folder / "sensors.csv", index=False)
    cli("fit", folder, NETWORK.write_logs(folder / "pilot.csv", PILOT), *COLUMNS)
    built = read_manifest(folder).profiles
    assert [b.site_thresholds for b in built.values()] == [True, True, False]
    assert built["point"].tables != built["integral"].tables
    assert json.loads(cli("simulate", folder, "--json").stdout)["delivered"] == 45
    assert json.loads(cli("evaluate", folder, "--runs", 30, "--json").stdout)["wrong_bits"] < 0.3
    cli(
        "sweep",
        folder,
        "--runs",
        5,
        "--windows",
        100,
        "--samples",
        12,
        "--noise",
        1,
        "--alpha",
        0.1,
    )
    assert set(pd.read_csv(folder / "sweep.csv").profile.dropna()) == set(built)
