"""Alerts on boards that fall silent, or whose health turns bad.

An alert has a kind, which is "silent" or a Trouble, and a subject, which is a sensor's id. The
AlertState's `open` has the text of each open alert, by kind and then by subject. To reconcile is to
open and clear alerts until they match the conditions that hold now.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, get_args

from fieldbit.deployment.state.alert_state import AlertState
from fieldbit.service.board_health import HealthWithoutReading, Trouble
from fieldbit.service.monitoring.fleet import fleet_state, grace_windows
from fieldbit.service.monitoring.recording import newest_recorded
from fieldbit.service.reload.deployment import Snapshot
from fieldbit.service.schemas import Sensor
from fieldbit.store.decisions import Store
from fieldbit_codegen.config.schedule import DAY_SECONDS

# How far above the limit a weak signal must rise to clear its alert. Otherwise a signal that is
# near the limit would open and clear an alert again and again.
_SIGNAL_HYSTERESIS_DB = 5
_SILENT_KIND = "silent"  # the key of the alerts on silent boards in the AlertState


class _Wording(NamedTuple):
    """The words after "Sensor ID" when a trouble begins, and when it ends."""

    begins: Callable[[HealthWithoutReading], str]
    ends: str


_WORDINGS: dict[Trouble, _Wording] = {
    "no_readings": _Wording(
        lambda health: f"gets no readings ({health.error})", "gets readings again"
    ),
    "frozen": _Wording(
        lambda health: f"has had one reading for {health.unchanged_seconds // DAY_SECONDS} days",
        "varies again",
    ),
    "abstaining": _Wording(
        lambda health: f"abstains ({health.abstained_for or 'no cause given'})", "decides again"
    ),
    "resetting": _Wording(
        lambda health: f"keeps resetting ({health.reset_cause})", "has stopped resetting"
    ),
    "low_battery": _Wording(
        lambda health: f"has a low battery ({health.battery_volts} V)", "has a good battery"
    ),
    "weak_signal": _Wording(
        lambda health: f"has a weak signal ({health.rssi} dBm)", "has a good signal again"
    ),
    "refused_frames": _Wording(
        lambda health: f"has its frames refused ({health.frame_refusal})", "has frames taken"
    ),
}


class BoardAlerts:
    """The fleet at one moment, from which the alerts on boards are opened and cleared.

    Making a BoardAlerts reads the store. `_watched_by_id` has every sensor that is not excluded.
    `_fallen_silent_ids` are the watched sensors that posted on time until they became silent.
    """

    def __init__(self, store: Store, snapshot: Snapshot) -> None:
        self._schedule = snapshot.deployment.config.window
        sensors = fleet_state(store, snapshot).sensors
        self._watched_by_id = {sensor.id: sensor for sensor in sensors if not sensor.excluded}
        self._fallen_silent_ids = self._find_fallen_silent(store)

    def _find_fallen_silent(self, store: Store) -> set[str]:
        """Return the ids of the silent sensors whose last bit or readings came on time.

        If they came late, they are from a replayed log, or from a board that is still posting old
        decisions. Such a sensor only seems silent, and needs no alert.
        """
        last_window_by_id = {
            sensor.id: window
            for sensor in self._watched_by_id.values()
            if sensor.silent and (window := _last_window(sensor)) is not None
        }
        if not last_window_by_id:
            return set()
        # An arrival is (sensor, window, Unix time). The host's bit has the time of its readings.
        keys = [(window, sensor_id) for sensor_id, window in last_window_by_id.items()]
        arrivals = [(bit.sensor, bit.window, bit.received) for bit in store.find(keys)]
        recorded = newest_recorded(store, store.uplinks.read(), self._schedule.window_at())
        arrivals += [(sensor_id, *newest) for sensor_id, newest in recorded.items()]

        on_time_ids = set()
        for sensor_id, window, received in arrivals:
            if last_window_by_id.get(sensor_id) != window:
                continue
            grace = grace_windows(self._watched_by_id[sensor_id].health, self._schedule)
            # An arrival is on time until `grace` windows after the end of its own window.
            if received <= self._schedule.window_start(window + 1 + grace):
                on_time_ids.add(sensor_id)
        return on_time_ids

    def reconcile(self, state: AlertState) -> None:
        """Open and clear the alerts on boards, so that they match the fleet's state."""
        self._reconcile_silence(state)
        for trouble in get_args(Trouble):
            self._reconcile_trouble(state, trouble)

    def _reconcile_silence(self, state: AlertState) -> None:
        """Open and clear the alerts on silent boards.

        After an outage of the service, the boards need time to post again. So no new alert opens
        before the time `state.suppress_until`.
        """
        open_alerts = state.open.get(_SILENT_KIND, {})
        is_suppressed = time.time() < state.suppress_until
        wanted_texts = {}  # by sensor: the text of each alert that should be open
        for sensor in self._watched_by_id.values():
            may_open = sensor.id in self._fallen_silent_ids and not is_suppressed
            if sensor.silent and (sensor.id in open_alerts or may_open):
                wanted_texts[sensor.id] = open_alerts.get(sensor.id) or self._silence_text(sensor)
        cleared_text = partial(self._cleared_text, recovery="reports again")
        state.reconcile(_SILENT_KIND, wanted_texts, cleared_text)

    def _reconcile_trouble(self, state: AlertState, trouble: Trouble) -> None:
        """Open and clear the alerts on one kind of trouble."""
        wording = _WORDINGS[trouble]  # the words for when the trouble begins, and when it ends
        open_alerts = state.open.get(trouble, {})
        wanted_texts = {}  # by sensor: the text of each alert that should be open
        for sensor in self._watched_by_id.values():
            if sensor.health is None:
                continue
            # An alert on a weak radio signal stays open until the signal is well above the limit.
            stays_open = sensor.id in open_alerts and _may_still_be_weak(trouble, sensor.health)
            if trouble in sensor.troubles or stays_open:
                wanted_texts[sensor.id] = f"Sensor {sensor.id} {wording.begins(sensor.health)}."
        state.reconcile(trouble, wanted_texts, partial(self._cleared_text, recovery=wording.ends))

    def _silence_text(self, sensor: Sensor) -> str:
        """Return the sentence that opens an alert on a silent sensor."""
        first_missing_window = (_last_window(sensor) or 0) + 1
        since = self._schedule.time_text(self._schedule.window_start(first_missing_window))
        lapse = "has not reported" if sensor.recording else "has sent no bit"
        return f"Sensor {sensor.id} {lapse} since {since}."

    def _cleared_text(self, sensor_id: str, recovery: str) -> str:
        """Return the sentence that clears a sensor's alert.

        `recovery` is the words for a sensor that has recovered, such as "reports again". An alert
        is also cleared when its sensor is no longer watched.
        """
        if sensor_id not in self._watched_by_id:
            return f"Sensor {sensor_id} is excluded or removed, and no longer watched."
        return f"Sensor {sensor_id} {recovery}."


def _last_window(sensor: Sensor) -> int | None:
    """Return the newest window that a sensor has decided or recorded, or None if there is none."""
    windows = (sensor.last_window, sensor.last_recorded_window)
    return max((window for window in windows if window is not None), default=None)


def _may_still_be_weak(trouble: Trouble, health: HealthWithoutReading) -> bool:
    """Return whether the trouble is a weak radio signal that has not clearly recovered.

    The signal has clearly recovered once it is known to be _SIGNAL_HYSTERESIS_DB above the limit.
    """
    if trouble != "weak_signal":
        return False
    return health.rssi is None or health.has_weak_radio_signal(_SIGNAL_HYSTERESIS_DB)
