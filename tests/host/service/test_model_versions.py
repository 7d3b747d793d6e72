"""A bit means what its tables were built for, whatever the deployment says when it arrives."""

import json
import shutil

import numpy as np
import pytest

from fieldbit import SBlue
from fieldbit.deployment.folder import load
from fieldbit_codegen.output.manifest import read_manifest
from tests.support.deployments import edit
from tests.support.services import Server

pytestmark = pytest.mark.usefixtures("quick_builds")
SITES = [(0.5, 0.5), (3.5, 0.5), (2, 1.5)]


def point_tables(folder):
    return read_manifest(folder).profiles["point"]


def raise_threshold(folder):
    edit(folder / "deployment.toml", "[field]", "[field]\nthreshold = 1.0")


def expected_latent(folder, threshold, built, bits):
    field = load(folder).config.field.model_copy(update={"threshold": threshold})
    latent = SBlue(field, SITES, built.p01, built.p11).estimate(bits, field.grid.points()).latent
    return pytest.approx(latent)


@pytest.mark.parametrize("rebuilt", [False, True])
def test_a_queued_bit_joins_its_window_after_the_threshold_was_edited(cli, server, rebuilt):
    old = point_tables(server.folder)
    server.post(("a", 0, 1), ("b", 0, 0))
    raise_threshold(server.folder)
    if rebuilt:
        cli("build", server.folder)
    server.post(("c", 0, 1, old.tables))
    field = server.get("/v1/windows/0/field")
    assert (field["reporting"], field["threshold"]) == (3, 0)
    assert np.ravel(field["latent"]) == expected_latent(server.folder, 0, old, [1, 0, 1])
    assert ("build" in server.get("/v1/status")["problems"]) != rebuilt


def test_a_new_window_has_the_new_threshold_and_each_bit_its_own(cli, small):
    shutil.rmtree(small / "tables")
    cli("build", small)
    old = point_tables(small)
    with Server(small) as server:
        raise_threshold(small)
        cli("build", small)
        new = point_tables(small)
        assert new.tables != old.tables and new.p01 == old.p01
        for window, tables in enumerate([old.tables, new.tables, None]):
            server.post(("a", window, 1, tables), ("b", window, 0, tables))
            field = server.get(f"/v1/windows/{window}/field")
            meant = 0 if tables == old.tables else 1
            assert field["threshold"] == 1
            assert np.ravel(field["latent"]) == expected_latent(small, meant, old, [1, 0, None])
        server.post(("a", 3, 1, old.tables), ("b", 3, 1, new.tables))
        at_a, at_b = (server.get("/v1/windows/3/point", x=x, y=y) for x, y in SITES[:2])
        assert at_a["reporting"] == 2 and at_a["probability"] < 0.5 < at_b["probability"]
    edit(small / "deployment.toml", "threshold = 1.0", "")
    cli("build", small)
    assert point_tables(small).tables == old.tables


def test_tables_whose_record_has_no_threshold_keep_the_one_that_they_ran_under(cli, small):
    cli("build", small)
    old = point_tables(small)
    for path in (small / "tables").iterdir():
        record = json.loads(path.read_text()) | {"format": 1}
        del record["field_threshold"]
        path.write_text(json.dumps(record))
    cli("build", small)
    assert point_tables(small).tables == old.tables
    with Server(small) as server:
        server.post(("a", 0, 1))
    raise_threshold(small)
    with Server(small) as server:
        assert point_tables(small).tables != old.tables
        server.post(("a", 1, 1, old.tables))
        latent = np.ravel(server.get("/v1/windows/1/field")["latent"])
    assert latent == expected_latent(small, 0, old, [1, None, None])


def test_bits_with_thresholds_for_each_site_all_stay_too(learned):
    sensors = load(learned).sites.ids
    with Server(learned) as server:
        server.post(
            *(
                (sensor, window, 1)
                for sensor in sensors
                for window in (0, 1)[: 1 + (sensor != sensors[0])]
            )
        )
        before = server.get("/v1/windows/0/field")
        edit(learned / "deployment.toml", "threshold = 62.0", "threshold = 70.0")
        server.post((sensors[0], 1, 1))
        after = server.get("/v1/windows/1/field")
    assert (after["reporting"], after["threshold"]) == (len(sensors), 62)
    assert after["latent"] == before["latent"]


def test_a_profile_that_is_not_built_yet_is_worth_another_try(cli, small):
    with Server(small) as server:
        text = (small / "deployment.toml").read_text()
        extra = text[text.index("[profiles.integral]") :].replace("s.integral]", "s.extra]")
        (small / "deployment.toml").write_text(f"{text}\n{extra}")
        edit(small / "sensors.csv", "f,2,1.5,integral", "f,2,1.5,extra")
        [refusal] = server.post(("f", 0, 1)).json()["rejected"]
        assert refusal["retry"] and "fieldbit build" in refusal["reason"]
        assert "extra" in server.get("/v1/status")["problems"]["build"]
        cli("build", small)
        assert server.post(("f", 0, 1)).json()["stored"] == 1
