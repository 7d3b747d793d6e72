"""What is wrong shows in /v1/status and /metrics, which answer whatever the database does."""

from contextlib import closing

import pytest

from tests.support.deployments import edit
from tests.support.lengths import sized, soak
from tests.support.mixed import mixed_use
from tests.support.services import Postgres, Server, ServerProcess, wait_for
from tests.support.stores import locked


def metrics(server):
    answer = server.http.get("/metrics")
    assert answer.status_code == 200
    return answer.text


def problems(server):
    return server.get("/v1/status")["problems"]


@pytest.mark.parametrize("db", ["sqlite", soak("postgresql")], indirect=True)
def test_a_locked_store_is_reported_while_it_is_locked(server, db, monkeypatch):
    server.post(("a", 0, 1))
    with locked(db):
        edit(server.folder / "sensors.csv", "a,0.5", "a,0.6")  # whose reload must wait too
        assert "fieldbit_store_up 0.0" in metrics(server)
    wait_for(lambda: "fieldbit_store_up 1.0" in metrics(server))
    assert server.get("/v1/sensors")["sensors"][0]["x"] == 0.6


@pytest.mark.soak
def test_a_store_that_is_down_is_reported_even_after_an_edit(small):
    with closing(Postgres()) as cluster, Server(small, "--db", cluster.new_database()) as server:
        cluster.crash()
        try:
            edit(small / "sensors.csv", "a,0.5", "a,0.6")
            assert 'fieldbit_problem{kind="store"} 1.0' in metrics(server)
            assert str(cluster.port) not in problems(server)["store"]
        finally:
            cluster.start()
        wait_for(lambda: problems(server) == {})


@pytest.mark.parametrize(
    ("name", "good", "bad", "words"),
    [
        ("deployment.toml", "kernel =", "kernal =", "deployment.toml: field.kernal"),
        ("deployment.toml", '"1h"', '"2h"', "Put it back"),
        ("sensors.csv", "b,3.5", "a,3.5", "sensors.csv"),
    ],
)
def test_a_refused_edit_is_reported_until_it_is_mended(small, name, good, bad, words):
    with Server(small) as server:
        server.post(("a", 0, 1))
        edit(small / name, good, bad)
        assert words in problems(server)["edit"] and str(small) not in problems(server)["edit"]
        assert 'fieldbit_problem{kind="edit"} 1.0' in metrics(server)
        assert server.post(("b", 0, 1)).json()["stored"] == 1
        edit(small / name, bad, good)
        assert problems(server) == {}


@sized("requests", 160, 8000)
@pytest.mark.usefixtures("quick_builds")
def test_concurrent_use_beside_an_export_gives_no_error(cli, small, db, requests):
    edit(small / "deployment.toml", '"1h"', '"1m"')
    cli("build", small)
    with ServerProcess(small, "--db", db, "--rate-limit", 0) as server:
        assert mixed_use(server, requests, history=1000) == {200: requests}
    assert "ERROR" not in server.log
