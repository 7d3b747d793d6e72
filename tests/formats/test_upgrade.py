"""`v1-served` was written by commit 0b1c6c9's own service, on both databases, with its maps.

Between windows 1 and 2 a sensor was moved, and the threshold raised. Never change the samples.
"""

import itertools
import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

from tests.support.forks import FORKS
from tests.support.lengths import PATIENCE, on_both_stores, sized
from tests.support.services import Server
from tests.support.stores import give_known_keys, migrate_until_killed, query, run_script

SAMPLES = Path(__file__).with_name("v1-served")


@pytest.fixture
def folder(tmp_path, db):
    folder = shutil.copytree(SAMPLES, tmp_path / "v1")
    (folder / "built").rename(folder / "build")
    give_known_keys(folder)
    run_script(db, (SAMPLES / f"{db.partition(':')[0]}.sql").read_text())
    return folder


@sized("stride", 5, 1)
@on_both_stores
def test_kills_in_mid_migration_lose_nothing_and_the_maps_are_the_same(folder, db, stride):
    everything = "SELECT * FROM decisions ORDER BY 1, 2"
    before, kills = query(db, everything), 0
    for statements in itertools.count(4, stride):
        process = FORKS.Process(target=migrate_until_killed, args=(folder, db, statements))
        process.start()
        process.join(PATIENCE)
        if process.exitcode == 0:
            break
        assert process.exitcode == -signal.SIGKILL
        assert query(db, "SELECT * FROM alembic_version") == [("1",)]
        assert query(db, everything) == before
        kills += 1
    assert kills >= 2
    with Server(folder, "--db", db) as server:
        for window, then in json.loads((SAMPLES / "expected.json").read_text()).items():
            now = server.get(f"/v1/windows/{window}/field", nx=3, ny=2)
            for name, value in then.items():
                if isinstance(value, list):
                    np.testing.assert_allclose(now[name], value, atol=1e-9)
                else:
                    assert now[name] == value
        assert len(server.get("/v1/series", wait=60)["windows"]) == 4
        assert server.get("/v1/status")["problems"] == {}
        assert server.post(("a", 4, 1)).json()["stored"] == 1
        assert server.get("/v1/windows/4/field")["threshold"] == 0.5
