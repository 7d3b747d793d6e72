"""`fieldbit record`: chooses which boards send all their readings."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.state.lorawan_keys import flashed_sensors
from fieldbit.intake.store import open_for_intake
from fieldbit_codegen.common.wording import some_of


class RecordingChange(NamedTuple):
    """What `set_recording` did, in sentences for the user."""

    summary: str
    warnings: list[str]


def set_recording(
    deployment: Deployment, db: str | None, sensors: Sequence[str], is_on: bool
) -> RecordingChange:
    """Turn full recording on or off for these sensors, or for all if none is named.

    `db` is the value of `--db`. Raise UserError for a sensor that is not in sensors.csv.
    """
    deployment.sites.positions_of(sensors, "--sensor")
    chosen = list(dict.fromkeys(sensors or deployment.sites.ids))
    with open_for_intake(deployment, db) as store:
        # Stopping all must also stop any sensor that has since left sensors.csv.
        changed = chosen if is_on or sensors else store.readings.recorders()
        store.readings.set_recording(changed, is_on)
        recorders = sorted(store.readings.recorders() & deployment.sites.index.keys())
        reports = {
            sensor: json.loads(contact.health)
            for sensor, contact in store.contacts().items()
            if contact.health
        }
    warnings = _boards_that_cannot_send(deployment, chosen, reports) if is_on else []
    return RecordingChange(_summary(deployment, recorders), warnings)


def _summary(deployment: Deployment, recorders: list[str]) -> str:
    """Return sentences that say which sensors are now set to record, and what follows."""
    if recorders:
        text = (
            f"Recording is on for {len(recorders):,} of {len(deployment.sites.ids):,} sensors: "
            f"{some_of(recorders)}. From its next contact, within 6 hours, each board sends the "
            "readings that it still holds, and then each window's. Its bits go on as before. To "
            "end this, add --stop."
        )
    else:
        text = (
            "Recording is off. A board sends a window's readings only if there is a reference at "
            "its site."
        )
    if not deployment.config.has_model:
        text += "\nThere is no model yet, so all boards record anyway until `fit --rollout`."
    return text


def _boards_that_cannot_send(
    deployment: Deployment, sensors: list[str], reports: dict[str, dict[str, Any]]
) -> list[str]:
    """Return a warning for each kind of board among the sensors that will send no readings.

    `reports` has the latest health of each board that has been heard from.
    """
    flashed_for_lorawan = flashed_sensors(deployment.folder)
    on_lorawan, too_old = [], []
    for sensor in sensors:
        report = reports.get(sensor)
        if report is None:
            if sensor in flashed_for_lorawan:
                on_lorawan.append(sensor)
        elif report.get("link") == "lorawan":
            on_lorawan.append(sensor)
        elif not report.get("keeps_readings"):
            too_old.append(sensor)
    warnings = []
    if on_lorawan:
        warnings.append(
            f"readings are too large for LoRaWAN, so none will come from {some_of(on_lorawan)}. "
            "Those boards keep their readings; fetch them by cable, with `fieldbit collect`."
        )
    if too_old:
        warnings.append(
            f"the firmware of {some_of(too_old)} keeps no readings; flash those boards again."
        )
    return warnings
