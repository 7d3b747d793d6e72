"""A point profile that reads at times of its own: in the model, on the board, and in logs."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fieldbit_edge
from fieldbit.deployment.folder import load
from fieldbit_codegen.build import ensure_built, load_tables
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.signal import simulate_windows
from fieldbit_codegen.output.manifest import read_manifest
from tests.support.deployments import SMALL, edit, write_deployment
from tests.support.lengths import soak
from tests.support.weather import COLUMNS, Weather

TIMES = np.array([0.4, 0.5, 0.6, 0.8, 1, 3, 3.1, 3.2, 3.4, 6, 6.2, 7.6])
UNEVEN = SMALL.split("[profiles")[0].replace('"tukey_gh", g = 0.1, h = 0.2,', '"norm",') + (
    f'[profiles.point]\nkind = "point"\ntimes = {TIMES.tolist()}\nduration = 8\nnoise_std = 0.05\n'
    'test = "wgplrt"\n'
)


@pytest.fixture
def uneven(tmp_path, quick_builds):
    return write_deployment(tmp_path / "uneven", UNEVEN, "id,x,y\na,1,1\nb,3,2\n")


@pytest.mark.soak
def test_nlrt_takes_them_too_and_copula_stands_aside(uneven):
    edit(uneven / "deployment.toml", '"wgplrt"', '"auto"')
    copula, _, nlrt = ensure_built(uneven, load(uneven).config).profiles["point"].candidates
    assert "evenly spaced" in copula.note and nlrt.error < 0.4


def test_wgplrt_is_the_likelihood_ratio_at_those_times(uneven):
    config = load(uneven).config
    ensure_built(uneven, config)
    profile = config.profiles["point"]
    apart = np.abs(TIMES[:, None] - TIMES)
    covariances = [h.kernel(apart) + 0.05**2 * np.eye(12) for h in config.signal.hypotheses]
    windows = simulate_windows(config.signal.h0, profile, 20_000, np.random.default_rng(0))
    np.testing.assert_allclose(np.cov(windows.T), covariances[0], atol=0.04)
    under0, under1 = (
        stats.multivariate_normal(np.ones(12), c).logpdf(windows[:20]) for c in covariances
    )
    detector = fieldbit_edge.load(load_tables(uneven, "point"))
    np.testing.assert_allclose(
        list(map(detector.statistic, windows[:20])), under1 - under0, atol=0.3
    )


@pytest.mark.parametrize("runtime", [soak("cpython"), "micropython"])
def test_the_firmware_reads_at_those_times(cli, uneven, runtime):
    """A virtual sensor gives no reading at any other time, so its board would abstain."""
    options = "--windows", 10, "--runtime", runtime, "--json"
    result = json.loads(cli("simulate", uneven, *options).stdout)
    assert result["delivered"] == 20 and result["map_error"] == result["map_error_without_faults"]


def test_replay_takes_the_rows_at_those_times(cli, uneven):
    times = pd.date_range("2026-01-01", periods=80, freq="45s", tz="UTC")
    values = np.random.default_rng(0).normal(1, 0.3, 80)
    pd.DataFrame({"time": times, "station": "a", "v": values}).to_csv(
        uneven / "log.csv", index=False
    )
    cli("replay", uneven, uneven / "log.csv", "--value", "v", "--out", uneven / "out.csv")
    taken = values[np.round(10 * TIMES).astype(int)]
    expected = fieldbit_edge.load(load_tables(uneven, "point")).statistic(taken)
    assert pd.read_csv(uneven / "out.csv").statistic.tolist() == [pytest.approx(expected)]


def test_sweep_keeps_their_pattern(cli, uneven):
    options = "--samples", "6,24", "--noise", 0.05, "--alpha", 0.1, "--windows", 300, "--runs", 2
    cli("sweep", uneven, *options)
    few, many = (
        pd.read_csv(uneven / "sweep.csv").query("study == 'samples' and metric == 'auc'").value
    )
    assert 0.6 < few < many


@pytest.mark.soak
def test_fit_trains_the_learned_detector_on_them(cli, tmp_path):
    weather = Weather(stations=8, days=40)
    folder = weather.write_unfitted(tmp_path / "pilot")
    with (folder / "deployment.toml").open("a") as toml:
        toml.write("\n[profiles.point]\ntimes = [2, 3, 4, 14, 15, 16]\nduration = 23\n")
    logs = weather.write_logs(tmp_path / "logs.csv")
    assert "remove duration" in cli("fit", folder, logs, *COLUMNS).stderr
    edit(folder / "deployment.toml", "duration = 23", "")
    assert "warning" not in cli("fit", folder, logs, *COLUMNS).stderr
    built, profile = read_manifest(folder).profiles["point"], load(folder).config.profiles["point"]
    assert (built.test, profile.duration, profile.times) == ("learned", 24, (2, 3, 4, 14, 15, 16))
    assert built.p11 - built.p01 > 0.4
    assert json.loads(cli("simulate", folder, "--json").stdout)["delivered"] == 24


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.5, 0.6", "0.6, 0.5", "must rise"),
        ("7.6]", "8]", "below duration"),
        ('kind = "point"', 'kind = "integral"', "for point sensors"),
        ("duration = 8", "duration = 8\nsamples = 20", "remove samples"),
    ],
)
def test_times_that_cannot_be_kept_are_refused(uneven, old, new, message):
    edit(uneven / "deployment.toml", old, new)
    with pytest.raises(UserError, match=f"profiles.point: .*{message}"):
        load(uneven)
