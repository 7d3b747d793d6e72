"""A service runs on its own store, with the secrets that its boards have."""

import os
import shutil
import socket

import httpx
import pytest

from fieldbit.service.server import serve_in_background
from fieldbit.service.settings import Settings
from tests.support.deployments import edit
from tests.support.lengths import PATIENCE
from tests.support.services import Server, board_key, signed
from tests.support.stores import run_script


def refusal(cli, folder, *options):
    with socket.create_server(("127.0.0.1", 0)) as taken:  # or a fault would serve for ever
        return cli("serve", folder, "--port", taken.getsockname()[1], *options, ok=False).stderr


def test_a_replaced_or_removed_token_stops_working_at_once(small):
    path = small / "secrets/token"
    with serve_in_background(Settings(folder=small)) as url:

        def statuses(token):
            headers = {"Authorization": f"Bearer {token}"}
            with httpx.Client(
                base_url=url, headers=headers, trust_env=False, timeout=PATIENCE
            ) as c:
                posts = [c.post(f"/v1/{k}", json={k: []}) for k in ("decisions", "references")]
                return {answer.status_code for answer in (*posts, c.get("/metrics"))}

        old = path.read_text().strip()
        assert statuses(old) == {200}
        edit(small / "deployment.toml", "[field]", "[feild]")  # which must not stand in the way
        path.write_text("\ufeffanother\r\n", "utf-8")
        assert (statuses(old), statuses("another")) == ({401}, {200})
        path.write_text("")
        assert statuses("another") == statuses("None") == {401}
        path.write_text("a third")
        assert statuses("a third") == {200}
        path.unlink()
        assert statuses("a third") == {401}


def test_lost_secrets_are_not_made_anew_over_decisions(cli, small, db, tmp_path):
    with Server(small, "--db", db) as server:
        server.post(("a", 0, 1))
        key, body = board_key(small, "a"), b'{"decisions": []}'
        (small / "secrets").rename(tmp_path / "old-secrets")
        answer = server.http.post("/v1/decisions", content=body, headers=signed(key, "a", body))
        assert answer.status_code == 200 and "secrets" in server.get("/v1/status")["problems"]
    assert "is missing" in refusal(cli, small, "--db", db) and not (small / "secrets").exists()
    cli("flash", small, "a", "--url", "http://127.0.0.1:1", "--out", tmp_path / "board")
    stderr = refusal(cli, small, "--db", db)
    assert "Restore secrets/" in stderr and "--adopt-store" in stderr and "hunter2" not in stderr
    shutil.copytree(tmp_path / "old-secrets", small / "secrets", dirs_exist_ok=True)
    Server(small, "--db", db).close()
    shutil.rmtree(small / "secrets")
    Server(small, "--db", db, "--adopt-store").close()
    with Server(small, "--db", db) as server:
        assert server.stored() == [("a", 0, 1)]


@pytest.mark.parametrize("kind", ["made alike", "copied", "never vouched for"])
def test_another_deployments_store_is_refused(cli, small, db, tmp_path, kind):
    other = shutil.copytree(small, tmp_path / "other")
    with Server(small, "--db", db) as server:
        server.post(("a", 0, 1))
    edit(other / "deployment.toml", '"small"', '"other"')
    if kind == "made alike":
        Server(other).close()
    else:
        shutil.copytree(small / "secrets", other / "secrets")
        edit(other / "sensors.csv", "a,0.5,0.5", "a,1,1")
    if kind == "never vouched for":
        run_script(db, "DELETE FROM facts")
    assert "another deployment's" in refusal(cli, other, "--db", db)
    mapping = "map", other, "--db", db, "--out", tmp_path / "map.csv"
    assert "deployment's" in cli(*mapping, ok=kind == "never vouched for").stderr
    edit(small / "deployment.toml", '"small"', '"renamed"')
    Server(small, "--db", db).close()


@pytest.mark.parametrize(
    "address",
    [
        "host=db.internal dbname=fieldbit password=hunter2",
        " 'dbname=fieldbit user=hunter2'",
        "Server=db;Database=fieldbit;Pwd=hunter2",
        "fieldbit:hunter2@db.internal/fieldbit",
        "db.internal:5432/hunter2",
        "mysql://fieldbit:hunter2@db/fieldbit",
    ],
)
def test_a_servers_address_never_becomes_a_file(cli, small, tmp_path, monkeypatch, address):
    monkeypatch.chdir(tmp_path)
    stderr = refusal(cli, small, "--db", address)
    assert "postgresql://USER@HOST" in stderr and "hunter2" not in stderr
    assert os.listdir() == ["small"]


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1"])
def test_a_database_in_another_encoding_works_or_says_why_not(cli, small, postgres, encoding):
    db = postgres.new_database(f"ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0")
    edit(small / "sensors.csv", "a,0.5", "é,0.5")
    with Server(small, "--db", db) as server:
        server.post(("é", 0, 1))
        assert server.get("/v1/windows/0/sites")["sensor"][0] == "é"
        edit(small / "sensors.csv", "b,3.5", "地,3.5")
        receipt = server.post(("地", 0, 1), ("c", 0, 1)).json()
        problems = server.get("/v1/status")["problems"]
    assert receipt["stored"] == (2 if encoding == "SQL_ASCII" else 1)
    assert ("UTF8" in problems.get("edit", "")) == (encoding == "LATIN1")
