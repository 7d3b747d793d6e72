"""Alerts on places and areas that enter or leave state 1."""

import time
from typing import NamedTuple

import numpy as np

from fieldbit.deployment.alert_rules import AlertRules, Area, Place, points_of
from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.state.alert_state import AlertState
from fieldbit.maps.completeness import completeness_of
from fieldbit.maps.fuse import fuse_window
from fieldbit.service.monitoring.fleet import GRACE
from fieldbit.store.decisions import Store
from fieldbit_codegen.config.presentation import Presentation

_ENOUGH = 0.9  # of the expected bits, in a window that is still filling


class Call(NamedTuple):
    """`state` is None where the map is not sure enough of either."""

    state: int | None
    text: str


class Calls(NamedTuple):
    window: int
    by_name: dict[str, Call]


def judge(store: Store, deployment: Deployment, rules: AlertRules, judged: int) -> Calls | None:
    """In the newest window that is in, unless that is old news. It runs in the worker's process."""
    schedule, now = deployment.config.window, time.time()
    current = schedule.window_at(now)
    oldest = max(current - 1 - GRACE, judged if judged <= current else 0)
    found = completeness_of(store, schedule, len(deployment.sites.ids), GRACE + 2, current + 1)
    ready = [t.window for t in found if not t.filling or t.reporting >= _ENOUGH * t.expected]
    if not ready or ready[0] < oldest:
        return None
    fused, watched = fuse_window(store, deployment, ready[0]), _watched(rules)
    points = [
        points_of(n.partition(" ")[2], one, deployment.geography) for n, one in watched.items()
    ]
    chances = fused.at(np.concatenate(points)).probability
    meaning, shown = deployment.config.state_text(fused.model.threshold), deployment.config.map
    when = f"in the window from {schedule.time_text(schedule.begins(fused.window))}"
    calls = {}
    for (name, one), own in zip(
        watched.items(), np.split(chances, np.cumsum([len(p) for p in points])[:-1]), strict=True
    ):
        state, evidence = _call(one, own, rules.confidence, shown)
        verb = "is" if state else "is no longer"
        calls[name] = Call(state, f"{name} {verb} {shown.being(1)} ({meaning}) {when}: {evidence}.")
    return Calls(fused.window, calls)


def _watched(rules: AlertRules) -> dict[str, Place | Area]:
    places = {f"Place {name}": place for name, place in rules.places.items()}
    return places | {f"Area {name}": area for name, area in rules.areas.items()}


def _call(
    one: Place | Area, chances: np.ndarray, confidence: float, shown: Presentation
) -> tuple[int | None, str]:
    surely, perhaps = np.mean(chances >= confidence), np.mean(chances > 1 - confidence)
    needed = one.share if isinstance(one, Area) else 1
    state = 1 if surely >= needed else 0 if perhaps < needed else None
    if isinstance(one, Place):
        return state, f"its probability is {chances[0]:.2f}"
    share = surely if state else 1 - perhaps
    return state, f"{share:.0%} of it is {shown.being(state or 0)} with {confidence:.0%} confidence"


def settle(ledger: AlertState, rules: AlertRules, calls: Calls | None) -> None:
    watched, made = _watched(rules), calls.by_name if calls else {}
    found = {name: text for name, text in ledger.open.get("map", {}).items() if name in watched}
    for name, call in made.items():
        if call.state == 1:
            found[name] = call.text
        elif call.state == 0:
            found.pop(name, None)
    ledger.settle(
        "map",
        found,
        lambda name: made[name].text if name in made else f"{name} is no longer watched.",
    )
    ledger.window = calls.window if calls else ledger.window
