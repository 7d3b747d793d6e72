"""`simulate`: virtual fleets against a real service."""

import json
import shutil

import pytest

from tests.support.deployments import edit
from tests.support.lengths import sized, soak
from tests.support.services import WITH_TOKEN, Server


@pytest.mark.soak
def test_both_runtimes_live_the_same_life_on_a_scratch_store(cli, small, micropython):
    results = [
        json.loads(cli("simulate", small, "--windows", 20, "--runtime", r, "--json").stdout)
        for r in ("cpython", "micropython")
    ]
    assert [result.pop("windows") and result for result in results] == [results[0]] * 2
    assert results[0]["delivered"] == 120 and results[0]["wrong_bits"] < 0.15
    assert results[0]["map_error"] == results[0]["map_error_without_faults"]
    assert not (small / "decisions.db").exists()


@sized("windows", 18, 60)
def test_faults_cost_readings_but_no_decision_that_was_made(cli, small, windows):
    faults = [
        "--lose-requests",
        0.2,
        "--lose-answers",
        0.2,
        "--stalls",
        0.1,
        "--outages",
        0.3,
        "--reboots",
        0.5,
    ]
    result = json.loads(
        cli(
            "simulate",
            small,
            "--windows",
            windows,
            *faults,
            "--dead",
            0.34,
            "--drift",
            500,
            "--json",
        ).stdout
    )
    assert (
        result["dead"] == 2
        and result["reboots"] > windows * 5 / 3
        and result["undecided"] > 2 * windows
    )
    assert result["delivered"] == result["decided"] > 2.5 * windows
    assert result["map_error"] > result["map_error_without_faults"]


@pytest.mark.parametrize(
    ("windows", "runtime"), [(24, "cpython"), soak(720, "cpython"), soak(48, "micropython")]
)
def test_a_lorawan_fleet_delivers_through_losses_and_an_outage(cli, small, windows, runtime):
    faults = "--lose-requests", 0.3, "--stalls", 0.02, "--blackout", f"{min(windows // 2, 72)}h"
    options = "--link", "lorawan", "--windows", windows, "--runtime", runtime, "--json"
    result = json.loads(cli("simulate", small, *options, *faults).stdout)
    assert result["delivered"] >= 0.999 * result["decided"] > 5.5 * windows
    assert (
        not result["conflicting"] and 5 < result["airtime"] <= 30 and 2 < result["downlinks"] <= 10
    )


@pytest.mark.soak
def test_only_dead_sensors_report_trouble(cli, small):
    edit(small / "deployment.toml", '"1h"', '"10s"')
    with Server(small) as server:
        cli("simulate", small, "--url", server.url, "--dead", 0.17, env=WITH_TOKEN)
        sensors = server.get("/v1/sensors")["sensors"]
    assert sorted(bool(one["troubles"]) for one in sensors) == [False] * 5 + [True]
    assert sum(one["health"]["error"] is None for one in sensors) == 5


def test_simulated_bits_need_force_to_join_stored_ones(cli, small, tmp_path):
    with Server(small) as server:
        command = "simulate", small, "--url", server.url, "--windows", 2
        assert "refused the token" in cli(*command, ok=False).stderr
        stranger = shutil.copytree(
            small, tmp_path / "other", ignore=shutil.ignore_patterns("secrets", "decisions*")
        )
        assert (
            "keys.json" in cli("simulate", stranger, *command[2:], env=WITH_TOKEN, ok=False).stderr
        )
        cli(*command, env=WITH_TOKEN)
        assert len(server.stored()) == 12
        assert "--force" in cli(*command, env=WITH_TOKEN, ok=False).stderr
        assert "were refused" in cli(*command, "--force", "--seed", 1, env=WITH_TOKEN).stdout
    assert "Cannot reach" in cli(*command, ok=False).stderr
