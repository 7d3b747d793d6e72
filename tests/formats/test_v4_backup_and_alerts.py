"""A backup, with a store of revision 4, tables of format 3 and the alerts' files, keeps opening.

Never change the samples.
"""

import json
from pathlib import Path

import pytest

from fieldbit.deployment.state.alert_state import address_id, read_alert_state
from tests.support.services import Server

SAMPLES = Path(__file__).with_name("v4")
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())


def test_it_restores_with_its_meanings_its_exclusions_and_its_alerts(cli, tmp_path, quick_builds):
    folder = tmp_path / "v4"
    cli("restore", SAMPLES / "backup.zip", folder)
    with Server(folder) as server:
        for window, then in enumerate(EXPECTED["points"]):
            now = server.get(f"/v1/windows/{window}/point", x=1, y=2)
            assert {name: now[name] for name in then} == pytest.approx(then)
        assert server.get("/v1/exclusions") == EXPECTED["exclusions"]
        assert server.get("/v1/windows/1/sites") == EXPECTED["sites"]
    address = "json://127.0.0.1:1"
    said = cli("alerts", folder, env={"FIELDBIT_ALERTS": address}).stdout
    assert "weir, east" in said and "Place weir is in state 1." in said
    assert len(read_alert_state(folder).queues[address_id(address)].notifications) == 1
