"""An acknowledgement means that the decision is on disk, whatever happens next."""

import itertools
import random
import signal
import sqlite3
import sys
import threading
from contextlib import closing, suppress

import httpx
import pytest

from tests.support.deployments import edit
from tests.support.lengths import PATIENCE, sized, soak
from tests.support.services import TOKEN, Postgres, Server, ServerProcess, wait_for


@sized("kills", 2, 50)
@pytest.mark.usefixtures("quick_builds")
def test_no_acknowledged_decision_is_lost_or_doubled_over_kills(cli, small, db, kills):
    edit(small / "deployment.toml", '"1h"', '"1s"')
    cli("build", small)
    servers = [ServerProcess(small, "--db", db) for _ in range(2 if "postgres" in db else 1)]
    acknowledged, claimed, stop = [], [], threading.Event()
    windows, rng = itertools.count(), random.Random(0)

    def post(number):
        """Each batch is sent until it is acknowledged, to one instance and then the other."""
        turns = itertools.count(number)
        with httpx.Client(
            headers={"Authorization": f"Bearer {TOKEN}"}, trust_env=False, timeout=PATIENCE
        ) as http:
            while not stop.is_set():
                window = next(windows)
                batch = [
                    {"sensor": s, "window": window, "bit": window % 2}
                    for s in "abc"[: 1 + window % 3]
                ]
                while not stop.wait(0.02):
                    with suppress(httpx.TransportError):
                        url = servers[next(turns) % len(servers)].url
                        receipt = http.post(f"{url}/v1/decisions", json={"decisions": batch}).json()
                        acknowledged.extend(tuple(decision.values()) for decision in batch)
                        claimed.append((len(batch), receipt))
                        break

    threads = [threading.Thread(target=post, args=(number,)) for number in range(8)]
    for thread in threads:
        thread.start()
    try:
        for kill in range(kills):
            goal, victim = len(acknowledged) + rng.randrange(20, 80), kill % len(servers)
            wait_for(lambda goal=goal: len(acknowledged) >= goal)
            with servers[victim]:
                servers[victim].process.kill()
            servers[victim] = ServerProcess(small, "--db", db)
        stop.set()
        for thread in threads:
            thread.join()
        stored = servers[0].stored()
    finally:
        stop.set()
        for server in servers:
            server.close()
    assert set(acknowledged) <= set(stored)
    assert len({row[:2] for row in stored}) == len(stored)
    assert all(size == receipt["stored"] + receipt["duplicate"] for size, receipt in claimed)
    assert sum(receipt["stored"] for _, receipt in claimed) <= len(stored)


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_full_disk_gives_503_until_there_is_room(small):
    import resource

    with ServerProcess(small) as server:
        # Only a file size limit can be put on a running process, and to SQLite it is a full disk.
        limit = (small / "decisions.db-wal").stat().st_size + 20_000
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (limit, -1))
        batch = [("a", window, 1) for window in range(5000)]
        assert [server.post(*batch).status_code for _ in range(2)] == [503, 503]
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (-1, -1))
        assert server.post(*batch).json()["stored"] == 5000
        assert "The store works again" in server.log


def test_a_database_file_that_goes_missing_gives_503_until_it_is_back(small, tmp_path):
    with Server(small) as server:
        server.post(("a", 0, 1))
        with closing(sqlite3.connect(small / "decisions.db")) as connection:
            connection.execute("VACUUM INTO ?", [str(tmp_path / "backup.db")])
        for path in small.glob("decisions.db*"):
            path.unlink()
        assert (
            server.post(("a", 1, 1)).status_code
            == server.http.get("/v1/windows").status_code
            == 503
        )
        (tmp_path / "backup.db").rename(small / "decisions.db")
        assert server.post(("a", 2, 1)).json()["stored"] == 1
        assert server.stored() == [("a", 0, 1), ("a", 2, 1)]


@pytest.mark.soak
def test_a_lost_postgresql_gives_503_and_the_service_recovers(small):
    with (
        closing(Postgres()) as cluster,
        ServerProcess(small, "--db", cluster.new_database()) as server,
    ):
        server.post(("a", 0, 1))
        cluster.crash()
        try:
            assert server.post(("a", 1, 1)).status_code == 503
            assert server.http.get("/v1/windows/0/field").status_code == 503
            assert "fieldbit_store_up 0.0" in server.http.get("/metrics").text
        finally:
            cluster.start()
        assert server.post(("a", 2, 1)).json()["stored"] == 1
        assert server.stored() == [("a", 0, 1), ("a", 2, 1)]
        assert server.get("/v1/windows/0/field")["reporting"] == 1
    assert "hunter2" not in server.log


@pytest.mark.parametrize("stop", [signal.SIGTERM, soak(signal.SIGINT)])
def test_it_shuts_down_cleanly(small, stop):
    with ServerProcess(small, fresh=True) as server:
        server.post(("a", 0, 1))
        server.get("/v1/windows/0/field")
        server.process.send_signal(stop)
        assert server.process.wait(PATIENCE) == 0
    assert "shutdown complete" in server.log
    assert "Traceback" not in server.log and "Warning" not in server.log


def test_a_port_in_use_is_one_sentence(small, cli):
    with Server(small) as server:
        assert (
            "try another --host or --port"
            in cli("serve", small, "--port", server.port, ok=False).stderr
        )
