"""A deployment's whole life, with flashed files on real MicroPython and a real service."""

import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd

from fieldbit.deployment.folder import load
from tests.support.boards import state_of
from tests.support.flashed import FIRMWARE_HEAP
from tests.support.lengths import PATIENCE
from tests.support.recording import stored_readings
from tests.support.services import Server, free_port
from tests.support.weather import Weather

START = datetime(2025, 1, 1, tzinfo=UTC)
PILOT_DAYS, SEASON_DAYS, VISIT_DAY = 30, 6, 33
WEATHER = Weather(stations=4, days=PILOT_DAYS + SEASON_DAYS + 3)

# The driver gets its numbers through a library in its own folder.
DRIVER = "import probe\n\ndef read():\n    return probe.measure()\n"
PROBE = """
import struct, __main__
def measure():
    with open("weather.bin", "rb") as file:
        file.seek(4 * (__main__.now_ms() // 3600000))
        return struct.unpack("<f", file.read(4))[0]
"""
# Runs the flashed firmware from hour BEGIN of the deployment until the power is cut, at hour END or
# half way through the first write to the ring after hour TEAR. Only its clock is not real: it skips
# its sleeps. During the hours of OUTAGE, nothing listens at the service's port.
LIFE = """
import sys, time, fieldbit_settings as settings
from fieldbit_edge.firmware.board import Board, Clock, Firmware
HOUR, PORT, ms = 3600000, settings.PORT, 0
def now_ms():
    return int(BEGIN * HOUR) + ms
class Fast(Board):
    def log(self, *words):
        if words[0] != "window": print(*words)
    def sleep_ms(self, pause):
        global ms
        if pause <= 10: time.sleep_us(500)
        if pause != 10: ms += pause
        if now_ms() >= END * HOUR: sys.exit()
        settings.PORT = DEAD_PORT if OUTAGE[0] * HOUR <= now_ms() < OUTAGE[1] * HOUR else PORT
class Past(Clock):
    def set(self, earliest, latest):
        now = settings.SCHEDULE[0] * 1000 + now_ms()
        super().set(now, now)
board = Fast(settings)
board.ticks_ms = lambda: ms
board.ticks_diff = lambda later, earlier: later - earlier
append = board.files.append
def tear(name, pieces):
    if name.startswith("ring") and now_ms() >= TEAR * HOUR:
        append(name, [b"".join(list(pieces))[:50]])
        print("torn")
        sys.exit()
    append(name, pieces)
board.files.append = tear
firmware = Firmware(board, Past(board, 86400))
while True:
    firmware.step()
"""


def power_on(micropython, board, begin, end, tear=10**6, outage=(0, 0)):
    """Run a board between two hours of the deployment, and return what it printed."""
    constants = f"BEGIN, END, TEAR, OUTAGE, DEAD_PORT = {begin, end, tear, outage, free_port()}"
    (board / "life.py").write_text(constants + LIFE)
    done = subprocess.run(
        [micropython, "-X", f"heapsize={FIRMWARE_HEAP}", "life.py"],
        cwd=board,
        env=os.environ | {"MICROPYPATH": ":.frozen:lib"},
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert done.returncode == 0 and "MemoryError" not in done.stdout, done.stdout + done.stderr
    return done.stdout


def write_visits(path, day):
    time = (START + timedelta(days=day, hours=14)).isoformat()
    visits = {"sensor": WEATHER.ids, "time": time, "value": WEATHER.damp[:, day].round(1)}
    pd.DataFrame(visits).to_csv(path, index=False)
    return path


def fit_to_exports(cli, server, folder):
    """Fit a copy of the deployment to the service's exports of readings and references."""
    readings, references = folder / "readings.csv", folder / "references.csv"
    readings.write_text(server.http.get("/v1/readings.csv").text)
    timed = server.http.get("/v1/references.csv?timed=true").text
    references.write_text(timed.replace("value", "damp", 1))
    columns = "--value", "value", "--truth", "damp"
    cli("fit", folder, readings, references, *columns, "--test", "learned")


def test_from_a_bag_of_boards_to_a_map_and_a_refit(cli, tmp_path, db, micropython):
    farm, sensors = tmp_path / "farm", WEATHER.ids.tolist()
    sites = pd.DataFrame({"id": sensors, "x": WEATHER.xy[:, 0], "y": WEATHER.xy[:, 1]})
    sites.to_csv(tmp_path / "sites.csv", index=False)
    schedule = "--start", START.isoformat(), "--period", "1d"
    cli("init", farm, "--sites", tmp_path / "sites.csv", *schedule)
    (farm / "drivers/mine.py").write_text(DRIVER)
    (farm / "drivers/probe.py").write_text(PROBE)
    boards = [tmp_path / "boards" / sensor for sensor in sensors]
    given = WEATHER.readings.round(2)

    def run_all(life):
        with ThreadPoolExecutor(2) as pool:
            return list(pool.map(life, boards))

    def readings_of(sensor):
        return stored_readings(server, sensor, START.timestamp(), period=86400)

    with Server(farm, "--db", db, "--rate-limit", 0) as server:
        where = "--url", server.url, "--out", tmp_path / "boards"
        cli("flash", farm, "--all", "--driver", farm / "drivers/mine.py", *where)
        for board, readings in zip(boards, given, strict=True):
            (board / "weather.bin").write_bytes(readings.astype("<f4").tobytes())

        # The pilot has a power cut in a window, one in a write, and three days with no service.
        def pilot(board):
            power_on(micropython, board, 0, 100.3)
            assert "torn" in power_on(micropython, board, 100.4, 300, tear=200)
            outage = 300, 372
            assert "refused" in power_on(
                micropython, board, 215.1, 24 * PILOT_DAYS - 0.5, outage=outage
            )

        run_all(pilot)
        for sensor, readings in zip(sensors, given, strict=True):
            assert readings_of(sensor) == dict(enumerate(readings[:PILOT_DAYS].tolist()))
            assert state_of(server, sensor)["recording"]
        assert server.stored() == []
        assert server.http.get("/v1/windows/latest/field").status_code == 404

        instrument = WEATHER.logs(slice(PILOT_DAYS)).query("station == 's0'")[["time", "damp"]]
        instrument.to_csv(tmp_path / "instrument.csv", index=False)
        at_s0 = "--station", "s0", "--value", "damp"
        cli("references", farm, tmp_path / "instrument.csv", *at_s0, "--db", db)
        cli("references", farm, write_visits(tmp_path / "first.csv", day=20), "--db", db)
        from_files = shutil.copytree(farm, tmp_path / "from files" / "farm")
        cli("fit", farm, "--test", "learned", "--rollout", "--db", db)
        fit_to_exports(cli, server, from_files)
        assert load(from_files).config == load(farm).config.model_copy(
            update={"columns": load(from_files).config.columns}
        )
        first_model = load(farm).config.field
        assert server.get("/v1/windows/10/field")["reporting"] == len(sensors)

        # The season has a power cut and an outage too.
        last_day = PILOT_DAYS + SEASON_DAYS

        def season(board):
            power_on(micropython, board, 24 * PILOT_DAYS - 0.4, 770.3)
            power_on(micropython, board, 770.4, 24 * last_day - 0.5, outage=(780, 820))

        run_all(season)
        bits = np.full((len(sensors), last_day), np.nan)
        for sensor, window, bit in server.stored():
            bits[sensors.index(sensor), window] = bit
        assert set(bits.ravel()) == {0, 1}
        states = WEATHER.damp[:, :last_day] >= first_model.threshold
        assert (bits == states).mean() > 0.7
        for sensor in sensors:
            state = state_of(server, sensor)
            assert (state["rollout"], state["recording"]) == ("done", False)
            assert max(readings_of(sensor)) == PILOT_DAYS - 1
        cli("map", farm, "--out", tmp_path / "map.csv", "--db", db)
        assert pd.read_csv(tmp_path / "map.csv")["probability"].between(0, 1).all()

        # A visit is loaded two days late, and each board gives that window's readings alone.
        cli("references", farm, write_visits(tmp_path / "second.csv", VISIT_DAY), "--db", db)
        run_all(lambda board: power_on(micropython, board, 24 * last_day - 0.4, 24 * last_day + 1))
        for sensor, readings in zip(sensors, given, strict=True):
            stored = readings_of(sensor)
            assert list(stored) == [*range(PILOT_DAYS), VISIT_DAY]
            assert stored[VISIT_DAY] == readings[VISIT_DAY].tolist()

        cli("fit", farm, "--test", "learned", "--rollout", "--db", db)
        config = load(farm).config
        assert config.field != first_model and config.field.threshold == first_model.threshold
        assert config.profiles["point"].measured.span == (0, VISIT_DAY)
        old_tables = [state_of(server, sensor)["tables"] for sensor in sensors]
        run_all(lambda board: power_on(micropython, board, 24 * last_day + 1.1, 24 * last_day + 48))
        for sensor, old in zip(sensors, old_tables, strict=True):
            state = state_of(server, sensor)
            assert (state["rollout"], state["last_window"]) == ("done", last_day + 1)
            assert state["tables"] != old
        assert server.get("/v1/status")["problems"] == {}
