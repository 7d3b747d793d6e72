"""Alerts on boards that fall silent, or whose health turns bad."""

import time
from collections.abc import Callable
from typing import get_args

from fieldbit.deployment.state.alert_state import AlertState
from fieldbit.service.board_health import Health, Trouble
from fieldbit.service.monitoring.fleet import fleet_state, grace_of
from fieldbit.service.reload.deployment import Snapshot
from fieldbit.service.schemas import Sensor
from fieldbit.store.decisions import Store

_RECOVERY = 5  # dB, or a signal at the limit would raise an alert every other hour
# How each begins, and ends.
_WORDS: dict[Trouble, tuple[Callable[[Health], str], str]] = {
    "no_readings": (lambda h: f"gets no readings ({h.error})", "gets readings again"),
    "frozen": (
        lambda h: f"has had one reading for {h.unchanged_seconds // 86400} days",
        "varies again",
    ),
    "abstaining": (lambda h: f"abstains ({h.abstained_for or 'no cause given'})", "decides again"),
    "resetting": (lambda h: f"keeps resetting ({h.reset_cause})", "has stopped resetting"),
    "low_battery": (lambda h: f"has a low battery ({h.battery_volts} V)", "has a good battery"),
    "weak_signal": (lambda h: f"has a weak signal ({h.rssi} dBm)", "has a good signal again"),
    "refused_frames": (lambda h: f"has its frames refused ({h.frame_refusal})", "has frames taken"),
}


class Boards:
    """The fleet at one moment. A sensor that is excluded now is not watched."""

    def __init__(self, store: Store, snapshot: Snapshot) -> None:
        self._schedule = schedule = snapshot.deployment.config.window
        self._sensors = {s.id: s for s in fleet_state(store, snapshot).sensors if not s.excluded}
        quiet = [(s.last_window, s.id) for s in self._sensors.values() if s.silent]
        # One whose last bit came late was replayed, or is catching up: it did not fall silent.
        self._was_live = {
            last.sensor
            for last in store.find([(n, sensor) for n, sensor in quiet if n is not None])
            if last.received
            <= schedule.begins(
                last.window + 1 + grace_of(self._sensors[last.sensor].health, schedule)
            )
        }

    def settle(self, ledger: AlertState) -> None:
        known, is_calm = ledger.open.get("silent", {}), time.time() < ledger.calm_until
        silent = {
            name: known.get(name) or self._silence(sensor)
            for name, sensor in self._sensors.items()
            if sensor.silent and (name in known or (name in self._was_live and not is_calm))
        }
        ledger.settle("silent", silent, self._ending("reports again"))
        for trouble in get_args(Trouble):
            begins, ends = _WORDS[trouble]
            known = ledger.open.get(trouble, {})
            unwell = {
                name: f"Sensor {name} {begins(sensor.health)}."
                for name, sensor in self._sensors.items()
                if sensor.health
                and (
                    trouble in sensor.troubles
                    or (name in known and _lingers(trouble, sensor.health))
                )
            }
            ledger.settle(trouble, unwell, self._ending(ends))

    def _silence(self, sensor: Sensor) -> str:
        since = self._schedule.time_text(self._schedule.begins((sensor.last_window or 0) + 1))
        return f"Sensor {sensor.id} has sent no bit since {since}."

    def _ending(self, words: str) -> Callable[[str], str]:
        gone = "is excluded or removed, and no longer watched"
        return lambda name: f"Sensor {name} {words if name in self._sensors else gone}."


def _lingers(trouble: Trouble, health: Health) -> bool:
    return trouble == "weak_signal" and (health.rssi is None or health.is_weak(_RECOVERY))
