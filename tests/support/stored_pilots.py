"""Puts a made-up network's readings and references in a deployment's store, by intake's rules."""

import time
from unittest import mock

import numpy as np

from fieldbit.deployment.folder import load
from fieldbit.intake.readings import ReadingRules
from fieldbit.intake.references import ReferenceRules
from fieldbit.intake.store import open_for_intake


def without_report():
    """Return a context in which `fit` writes a stub of its report, which is slow to draw."""
    return mock.patch("fieldbit.pilot.fit_folder.render_report", lambda *parts: parts[-1])


def store_items(folder, readings=(), references=(), db=None):
    """The items are in the form that the service takes."""
    deployment, now = load(folder), int(time.time())
    with open_for_intake(deployment, db) as store:
        reading_rules = ReadingRules(deployment, store.model_versions(), now)
        store.readings.add([reading_rules.validate(item) for item in readings])
        rules = ReferenceRules(deployment, now)
        rules.put(store, [rules.validate(item) for item in references])


def readings_of(weather, days, stations=None):
    """A window of readings for each station and day, as a board's 32-bit floats."""
    return [
        {
            "sensor": str(weather.ids[station]),
            "window": day,
            "values": [
                None if np.isnan(value) else value
                for value in weather.readings[station, day].astype("f4").tolist()
            ],
        }
        for station in (range(len(weather.ids)) if stations is None else stations)
        for day in days
    ]


def reference_at(weather, station, day, hour=12, error=0.0):
    """A station's truth for the day, as if it had been read at that hour."""
    moment = np.datetime64("2025-01-01T00:00") + np.timedelta64(round(60 * (24 * day + hour)), "m")
    value = float(weather.damp[station, day] + error)
    return {"sensor": str(weather.ids[station]), "time": f"{moment}Z", "value": value}


def instrument_and_visits(weather, days):
    """An instrument's log beside the first board, and one spot reading at each other site."""
    log = [
        reference_at(weather, 0, day, hour, error=(hour - 12) / 7)
        for day in days
        for hour in (3, 9, 15, 21)
    ]
    stations = range(1, len(weather.ids))
    return log + [reference_at(weather, s, days[3 * s % len(days)], hour=14) for s in stations]
