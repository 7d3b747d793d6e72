"""The small deployment before it has a model, and its boards' posts."""

import json
import shutil

import numpy as np

from fieldbit.deployment.folder import load
from fieldbit.intake.batch import BatchResult
from fieldbit.intake.readings import ReadingRules, store_readings
from fieldbit.intake.store import open_for_intake
from fieldbit_codegen.output.samplings import SamplingRecord
from tests.support.deployments import SENSORS, write_deployment
from tests.support.services import board_key, signed

UNFITTED = """\
format = 1
name = "small"

[field]
coordinates = "planar"

[window]
start = 2026-01-01T00:00:00Z
period = "1h"

[profiles.point]
samples = 20

[profiles.integral]
samples = 12
"""


def write_pilot(folder, sensors=SENSORS):
    return write_deployment(folder, UNFITTED, sensors)


def give_model(folder, built_small):
    """Put the small deployment's model and tables in the folder, as a fit would."""
    shutil.copytree(built_small, folder, dirs_exist_ok=True, ignore=lambda *_: ["sensors.csv"])


def recording_sampling(folder):
    return SamplingRecord.of_profile(load(folder).config, "point")


def wave(level, samples=20):
    """Return one window's readings, which go from 1 below the level to 1 above it and back."""
    return (level + np.sin(np.linspace(0, 2 * np.pi, samples, endpoint=False))).round(2).tolist()


def post_health(server, sensor, **health):
    """Make a contact with no bit, as a board that only records does."""
    report = {"serial": 0, "tables": recording_sampling(server.folder).id} | health
    body = json.dumps({"decisions": [], "health": report}).encode()
    headers = signed(board_key(server.folder, sensor), sensor, body)
    server.http.post("/v1/decisions", content=body, headers=headers).raise_for_status()


def _items(rows):
    return [dict(zip(("sensor", "window", "values"), row, strict=True)) for row in rows]


def post_readings(server, *rows):
    """Post each (sensor, window, values) with the token."""
    receipt = server.http.post("/v1/readings", json={"readings": _items(rows)}).json()
    assert receipt["stored"] == len(rows), receipt


def store_readings_on_time(folder, db, *rows):
    """Store each (sensor, window, values) as if it had come at the end of its window."""
    deployment = load(folder)
    with open_for_intake(deployment, db) as store:
        for item in _items(rows):
            received = deployment.config.window.window_start(item["window"] + 1)
            batch = BatchResult()
            batch.validate(
                [item], ReadingRules(deployment, store.model_versions(), received).validate
            )
            store_readings(store, batch)
            assert batch.counts == {"stored": 1}, batch.rejected
