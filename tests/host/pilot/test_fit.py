"""`fit`, on simulated logs and on Singapore's real records."""

import json
import shutil
import tomllib

import numpy as np
import pytest

import fieldbit_edge
from fieldbit import FieldModel, Kernel
from fieldbit.deployment.folder import load
from fieldbit.pilot.fitting.parametric.field import fit_field
from fieldbit.pilot.fitting.parametric.labelled import LabelledWindows
from fieldbit.pilot.fitting.parametric.selection import assign_folds
from fieldbit_codegen.build import load_tables
from fieldbit_codegen.model.draws import draw_fields
from fieldbit_codegen.model.means import Plane
from fieldbit_codegen.output.manifest import read_manifest
from tests.support.deployments import edit
from tests.support.logs import COLUMNS, season, simulated_logs
from tests.support.models import write_model, write_unfitted
from tests.support.needs import shared_data
from tests.support.recovery import recover


@pytest.mark.soak
def test_a_fit_on_one_season_works_the_next_year(cli, tmp_path):
    schedule = "--start", "2012-06-03T00:00+08:00", "--period", "7d", "--active-hours", "5-24"
    cli("init", tmp_path, "--sites", shared_data("nea") / "Stns Metadata.xlsx", *schedule)
    cli("fit", tmp_path, *season(2012))
    result = json.loads(cli("replay", tmp_path, *season(2013), "--json").stdout)
    assert (
        result["auc"] >= 0.90 and result["wrong_bits"] <= 0.24 and result["wrong_held_out"] <= 0.38
    )
    detector = fieldbit_edge.load(load_tables(tmp_path, "point"))
    usual = load(tmp_path).config.findings.profiles["point"].examples[0].readings
    for glitch in (85, -127):
        assert detector.statistic([glitch, *usual[1:]]) == detector.statistic([None, *usual[1:]])


@pytest.mark.parametrize(
    ("model", "kinds"),
    [
        ("experiment", ["point", "integral"]),
        ("flipped", ["point"]),
        ("pressure", ["point"]),
        ("lognormal", ["integral"]),
    ],
)
@pytest.mark.soak
def test_fit_recovers_a_known_deployment(tmp_path, model, kinds):
    true, fitted, deployment = recover(tmp_path, model, kinds)
    assert np.abs(fitted - true).max() <= 0.02
    assert deployment.config.field.site_effects is None  # the paper's model won
    profile = deployment.config.profiles[kinds[0]]
    assert (profile.kind, profile.samples) == (kinds[0], 48)
    assert (len(profile.baseline), profile.gain) == (
        (48, -1) if model == "flipped" else (0, profile.gain)
    )


@pytest.mark.parametrize("mean", [60.0, Plane(intercept=50, x=2, y=-1)])
@pytest.mark.soak
def test_the_fields_parts_are_recovered_despite_gaps(tmp_path, mean):
    field = load(write_model(tmp_path, "experiment")).config.field.model_copy(update={"mean": mean})
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 10, (100, 2))
    truths = np.array([next(d) for d in [draw_fields(field, xy, rng)] for _ in range(120)])
    blank = FieldModel(kernel=Kernel(type="matern12", length=1), threshold=60)
    fitted = fit_field(blank, xy, np.where(rng.random(truths.shape) < 0.05, np.nan, truths))
    assert fitted.kernel.type == "matern52" and type(fitted.mean) is type(mean)
    np.testing.assert_allclose(
        [fitted.kernel.length, fitted.kernel.std, fitted.local_std], [2.5, 4, 1], rtol=0.15
    )
    assert fitted.shared_std == pytest.approx(2, abs=0.7)
    np.testing.assert_allclose(fitted.mean_at(xy), field.mean_at(xy), atol=1.2)


def test_folds_hold_whole_windows():
    window = np.tile([3, 4, 7, 8, 9, 10, 11, 20], 6)
    pilot = LabelledWindows(
        None, 0, np.repeat(range(6), 8), window, np.zeros((48, 2)), np.arange(48) // 8 % 2
    )
    assert [fold.tolist() for fold in assign_folds({"p": pilot})] == [
        [3, 4],
        [7, 8],
        [9, 10],
        [11],
        [20],
    ]


@pytest.fixture
def pilot(tmp_path):
    known = load(write_model(tmp_path / "known", "lognormal", sensors=12))
    logs = simulated_logs(known, range(25), 0)
    logs.to_csv(tmp_path / "logs.csv", index=False)
    return write_unfitted(tmp_path / "mine", known.folder), logs


@pytest.mark.usefixtures("rebuilds")
def test_fit_keeps_comments_and_its_measured_rates_rule_until_the_model_changes(
    cli, pilot, tmp_path
):
    folder, _ = pilot
    path = folder / "deployment.toml"
    comments = [
        "# Our cellar",
        "# measured by tape",
        "# the cheap boards",
        "# as the supplier says",
    ]
    text = (
        f'{comments[0]}\nname = "<script>alert(1)</script>"\n{path.read_text()}{comments[2]}\n'
        f"[profiles.point]\nalpha = 0.3 {comments[3]}\n\n"
    )
    original = (
        (text + f"[field.kernel]\nlength = 99 {comments[1]}\n")
        .replace("\n", "\r\n")
        .encode("utf-16")
    )
    path.write_bytes(original)
    cli("fit", folder, tmp_path / "logs.csv", *COLUMNS, "--test", "copula", "--alpha", 0.2)
    (tmp_path / "logs.csv").unlink()
    assert (folder / "deployment.toml.1.bak").read_bytes() == original
    assert all(comment in path.read_text() for comment in comments)
    report = (folder / "fit-report.html").read_text()
    assert report.count("data:image/png") == 3 and "<script>" not in report

    # The short form of recovering a known deployment.
    profile = load(folder).config.profiles["point"]
    assert (profile.kind, profile.samples) == ("point", 48)
    assert profile.noise_std == pytest.approx(0.1, abs=0.05)

    measured = tomllib.loads(path.read_text())["profiles"]["point"]["measured"]
    shutil.rmtree(folder / "build")
    cli("build", folder)
    built = read_manifest(folder).profiles["point"]
    assert (built.test, built.p01, built.p11, measured["windows"]) == (
        "copula",
        measured["p01"],
        measured["p11"],
        300,
    )
    assert built.threshold == pytest.approx(measured["threshold"]) and built.p01 == pytest.approx(
        0.2, abs=0.01
    )
    edit(path, "samples = 48", "samples = 24")
    assert "has changed since its error rates were measured" in cli("build", folder).stderr
    assert read_manifest(folder).profiles["point"].rates == "simulated"


def test_too_little_data_is_said_plainly_and_changes_nothing(cli, pilot, tmp_path):
    folder, logs = pilot
    before = (folder / "deployment.toml").read_bytes()
    logs.query("station == 's0'").to_csv(tmp_path / "one.csv", index=False)
    for file, options, remedy in (
        ("one.csv", ("--to", "2025-01-05"), "take a spot reading at 5 sites"),
        ("logs.csv", ("--to", "2025-01-03", "--test", "copula"), "Leave the option out"),
        ("logs.csv", ("--threshold", 500, "--test", "copula"), "Leave the option out"),
    ):
        refusal = cli("fit", folder, tmp_path / file, *COLUMNS, *options, ok=False).stderr
        assert "Too little data" in refusal and remedy in refusal
    assert (folder / "deployment.toml").read_bytes() == before
    assert "fieldbit fit" in cli("build", folder, ok=False).stderr


@pytest.mark.soak
def test_a_signal_that_says_nothing_of_the_state_is_said_plainly(cli, pilot, tmp_path):
    folder, logs = pilot
    logs.assign(reading=np.random.default_rng(0).normal(size=len(logs))).to_csv(
        tmp_path / "logs.csv", index=False
    )
    assert (
        "does not separate the states" in cli("fit", folder, tmp_path / "logs.csv", *COLUMNS).stderr
    )


@pytest.mark.soak
def test_glitches_and_gaps_in_the_logs_do_not_spoil_the_fit(cli, pilot, tmp_path):
    folder, logs = pilot
    luck = np.random.default_rng(0).random(len(logs))
    logs.assign(
        reading=np.select([luck < 0.004, luck < 0.04], [-127, np.nan], logs.reading)
    ).to_csv(tmp_path / "logs.csv", index=False)
    cli("fit", folder, tmp_path / "logs.csv", *COLUMNS, "--threshold", 60.5)
    built = read_manifest(folder).profiles["point"]
    assert built.p01 + 1 - built.p11 < 0.2
    assert load(folder).config.profiles["point"].noise_std == pytest.approx(0.1, abs=0.05)
