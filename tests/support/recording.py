"""A deployment with no model, and virtual boards that record for it."""

import csv
import io
from datetime import datetime

import numpy as np

from fieldbit.client.destination import Destination
from fieldbit.deployment.folder import load
from fieldbit.deployment.state import credentials
from fieldbit.flashing.settings import BoardOptions, board_settings
from fieldbit.simulation.boards import Faults, make_job, slot_times_ms
from fieldbit_codegen.output.samplings import SamplingRecord
from tests.support.deployments import write_deployment

NO_MODEL = 'format = 1\n\n[window]\nstart = 2026-01-01T00:00:00Z\nperiod = "1h"\n'
START = datetime.fromisoformat("2026-01-01T00:00Z").timestamp()


def write_with_no_model(folder, more=""):
    """Write a deployment with the sensors a, b and c, and hourly windows."""
    return write_deployment(folder, NO_MODEL + more, "id,x,y\na,0.5,0.5\nb,3.5,0.5\nc,2,1.5\n")


def recording_job(server, windows, faults=None, options=None, **changes):
    """Return a job for sensor a, its tables, and the readings that it is given, by window."""
    deployment, rng = load(server.folder), np.random.default_rng(5)
    config = deployment.config
    sampling = SamplingRecord.of_profile(config, "point")
    readings = rng.normal(15, 5, (len(windows), sampling.samples)).round(2)
    keys = credentials.read_or_create_keys(server.folder)
    destination = Destination.parse(server.url, None)
    settings = board_settings(deployment, "a", keys, destination, BoardOptions(**options or {}), 0)
    times = slot_times_ms(config.window, windows, sampling.samples)
    job = make_job(config.window, windows, times, readings, settings, faults or Faults(), rng)
    job |= {"windows": [windows[0], windows[-1]]} | changes
    return job, sampling.recording_tables(), dict(zip(windows, readings.tolist(), strict=True))


def post_readings(server, *items):
    """Post readings with the token. Each item is a dict, or (sensor, window, values)."""
    keys = "sensor", "window", "values"
    items = [dict(zip(keys, i, strict=True)) if isinstance(i, tuple) else i for i in items]
    return server.http.post("/v1/readings", json={"readings": items})


def stored_readings(server, sensor="a", start=START, period=3600):
    """Return a sensor's exported readings by window, with None for a missing one."""
    answer = server.http.get("/v1/readings.csv", params={"sensor": sensor})
    assert answer.status_code == 200, answer.text
    by_window = {}
    for row in csv.DictReader(io.StringIO(answer.text)):
        window = int((datetime.fromisoformat(row["time"]).timestamp() - start) // period)
        by_window.setdefault(window, []).append(float(row["value"]) if row["value"] else None)
    return by_window
