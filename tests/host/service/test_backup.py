"""A backup is made while the service runs, and serves the same maps once restored."""

import io
import itertools
import shutil
import stat
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from fieldbit.service import backup
from tests.support.services import Server, board_key, wait_for


@pytest.mark.parametrize(("name", "elsewhere"), [("backup.tar.gz", False), ("b.zip", True)])
def test_it_holds_all_that_was_acknowledged_and_restores(cli, small, tmp_path, name, elsewhere):
    options = ["--db", tmp_path / "store.db"] * elsewhere
    (small / "notes é.txt").write_text("mine")
    acknowledged, stop = [], threading.Event()
    with Server(small, *options) as server, ThreadPoolExecutor(1) as pool:

        def post():
            for window in itertools.takewhile(lambda _: not stop.wait(0.002), range(8000)):
                server.post(*((sensor, window, window % 2) for sensor in "abc"))
                acknowledged.append(window)

        posting = pool.submit(post)
        try:
            wait_for(lambda: len(acknowledged) > 3)
            cli("backup", small, "--out", small / "earlier", *options)
            cli("backup", small, "--out", small / name, *options)
            count = len(acknowledged)
            cli("backup", small, "--out", small / name, *options)
        finally:
            stop.set()
        posting.result()
        field = server.get("/v1/windows/1/field")
    restored = tmp_path / "restored"
    cli("restore", small / name, restored)
    assert stat.S_IMODE((small / name).stat().st_mode) == 0o600
    assert stat.S_IMODE((restored / "secrets/keys.json").stat().st_mode) == 0o600
    assert (restored / "notes é.txt").read_text() == "mine"
    assert not {"earlier", name, "decisions.db-wal"} & {path.name for path in restored.iterdir()}
    assert board_key(restored, "a") == board_key(small, "a")
    with Server(restored) as server:
        assert len(server.stored()) >= 3 * count and len(server.stored()) % 3 == 0
        assert server.get("/v1/windows/1/field") == field


def test_a_build_in_the_middle_makes_it_start_again(cli, small, tmp_path, monkeypatch):
    copy, edits = shutil.copy2, ["# edited"]

    def copy_and_edit(source, target):
        copied = copy(source, target)
        if source.name == "sensors.csv" and edits:
            with (small / "deployment.toml").open("a") as file:
                file.write(edits.pop())
        return copied

    monkeypatch.setattr(shutil, "copy2", copy_and_edit)
    assert "no store" in cli("backup", small, "--out", tmp_path / "b.tgz").stderr
    cli("restore", tmp_path / "b.tgz", tmp_path / "restored")
    assert (tmp_path / "restored/deployment.toml").read_text().endswith("# edited")


def test_it_overwrites_nothing_else_and_says_what_it_leaves_out(cli, small, tmp_path):
    assert "no backup" in cli("backup", small, "--out", small / "sensors.csv", ok=False).stderr
    db = "postgresql://fieldbit:hunter2@127.0.0.1:1/fieldbit"
    done = cli("backup", small, "--db", db, "--out", tmp_path / "b.zip")
    assert "pg_dump" in done.stderr and "hunter2" not in done.stderr + done.stdout
    assert "not empty" in cli("restore", tmp_path / "b.zip", small, ok=False).stderr


@pytest.mark.parametrize("name", ["b.zip", "b.tgz"])
@pytest.mark.parametrize("damage", ["cut", "last bytes cut", "altered"])
def test_a_damaged_backup_restores_nothing(cli, small, tmp_path, name, damage):
    cli("backup", small, "--out", tmp_path / name)
    content = bytearray((tmp_path / name).read_bytes())
    if damage == "altered":
        content[len(content) // 2 : len(content) // 2 + 200] = bytes(200)
    else:
        del content[len(content) // 2 if damage == "cut" else -5 :]
    (tmp_path / name).write_bytes(content)
    assert "damaged" in cli("restore", tmp_path / name, tmp_path / "new", ok=False).stderr
    assert not list(tmp_path.glob("new/*"))


def test_no_name_in_a_backup_leads_out_of_the_folder(cli, tmp_path):
    with tarfile.open(tmp_path / "b.tgz", "w:gz") as archive:
        for name in (backup.CONTENTS_FILE, "../../outside"):
            archive.addfile(tarfile.TarInfo(name), io.BytesIO())
    cli("restore", tmp_path / "b.tgz", tmp_path / "new", ok=False)
    assert not (tmp_path / "outside").exists()
