"""The real firmware with the learned test, each board on its site's own tables."""

import json

import pytest

from fieldbit.deployment.folder import load
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit_codegen.output.manifest import read_manifest
from tests.support.services import WITH_TOKEN, Server


@pytest.mark.parametrize("runtime", ["cpython", "micropython"])
@pytest.mark.soak
def test_boards_post_under_their_own_ids_and_err_as_the_pilots_did(cli, learned, runtime):
    manifest = read_manifest(learned)
    ids = SensorTables(load(learned), manifest).ids
    with Server(learned) as server:
        options = "--url", server.url, "--windows", 12, "--runtime", runtime, "--json"
        result = json.loads(cli("simulate", learned, *options, env=WITH_TOKEN).stdout)
        assert [sensor["tables"] for sensor in server.get("/v1/sensors")["sensors"]] == ids
    assert len(set(ids)) > 8 and result["delivered"] == 144
    assert 0.05 < result["wrong_bits"] < 0.35
    assert result["map_error"] == result["map_error_without_faults"]
