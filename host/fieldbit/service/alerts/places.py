"""Alerts on places and areas that enter or leave state 1.

Each watched place or area is the "subject" of its alert, written like "Place North gate". Its
`rule` is its entry in alerts.toml. A prediction is sure if the map gives the predicted state at
least the probability `confidence` of alerts.toml.
"""

import time
from typing import NamedTuple

import numpy as np

from fieldbit.deployment.alert_rules import AlertRules, Area, Place, sample_points
from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.state.alert_state import AlertState
from fieldbit.maps.completeness import completeness_of
from fieldbit.maps.fuse import fuse_window
from fieldbit.service.monitoring.fleet import GRACE_WINDOWS
from fieldbit.store.decisions import Store
from fieldbit_codegen.config.presentation import Presentation

_MIN_REPORTING_SHARE = 0.9  # of the expected bits, to evaluate a window while more may come
_ALERT_KIND = "map"  # the key of these alerts in the AlertState


class Prediction(NamedTuple):
    """The state of one place or area, and the sentence that tells of it."""

    state: int | None  # None where the map is not sure enough of either state
    text: str


class Evaluation(NamedTuple):
    """The predictions for one window, by subject, such as "Place North gate"."""

    window: int
    predictions: dict[str, Prediction]


def evaluate_places(
    store: Store, deployment: Deployment, rules: AlertRules, last_evaluated: int
) -> Evaluation | None:
    """Predict the state of each watched place and area, in the newest window with enough bits.

    `last_evaluated` is the window of the previous evaluation. Return None if no recent window has
    enough bits. This runs in the fusion worker's process.
    """
    window = _window_to_evaluate(store, deployment, last_evaluated)
    if window is None:
        return None
    fused = fuse_window(store, deployment, window)
    rule_by_subject = _rules_by_subject(rules)
    point_sets = []  # an array of shape (points, 2) for each subject
    for subject, rule in rule_by_subject.items():
        _, _, name = subject.partition(" ")  # drops the word "Place" or "Area"
        point_sets.append(sample_points(name, rule, deployment.geography))
    # Estimate all the points at once, and then split the result by subject.
    all_probabilities = fused.at(np.concatenate(point_sets)).probability
    boundaries = np.cumsum([len(points) for points in point_sets])[:-1]
    probability_sets = np.split(all_probabilities, boundaries)

    config = deployment.config
    # For example, "damp (Humidity ≥ 85 %)".
    state_1_text = f"{config.map.state_phrase(1)} ({config.state_text(fused.model.threshold)})"
    start_text = config.window.time_text(config.window.window_start(fused.window))
    predictions = {}
    for (subject, rule), probabilities in zip(
        rule_by_subject.items(), probability_sets, strict=True
    ):
        state, evidence = _predict(rule, probabilities, rules.confidence, config.map)
        # A text for state 1 opens an alert, and a text for state 0 clears one. An unsure prediction
        # has the state None, and its text is never shown.
        verb = "is" if state else "is no longer"
        text = f"{subject} {verb} {state_1_text} in the window from {start_text}: {evidence}."
        predictions[subject] = Prediction(state, text)
    return Evaluation(fused.window, predictions)


def reconcile(alert_state: AlertState, rules: AlertRules, evaluation: Evaluation | None) -> None:
    """Open an alert on each subject that is surely in state 1, and clear it if surely in state 0.

    A subject's alert stays as it is if its prediction is not sure, or if `evaluation` is None. The
    alert on a subject that is no longer watched is cleared.
    """
    watched_subjects = _rules_by_subject(rules).keys()
    predictions = evaluation.predictions if evaluation else {}
    open_alerts = alert_state.open.get(_ALERT_KIND, {})
    # By subject: the text of each alert that should be open.
    should_be_open = {
        subject: text for subject, text in open_alerts.items() if subject in watched_subjects
    }
    for subject, prediction in predictions.items():
        if prediction.state == 1:
            should_be_open[subject] = prediction.text
        elif prediction.state == 0:
            should_be_open.pop(subject, None)

    def cleared_text(subject: str) -> str:
        if subject in predictions:
            return predictions[subject].text
        return f"{subject} is no longer watched."

    alert_state.reconcile(_ALERT_KIND, should_be_open, cleared_text)
    if evaluation:
        alert_state.window = evaluation.window  # so that no older window is evaluated later


def _window_to_evaluate(store: Store, deployment: Deployment, last_evaluated: int) -> int | None:
    """Return the newest window that has enough of its bits, or None if that window is too old.

    A window is too old if more than GRACE_WINDOWS whole windows have passed since its end. It is
    also too old if it comes before `last_evaluated`, the window of the previous evaluation. So old
    decisions that are posted late open no alert.
    """
    schedule = deployment.config.window
    current = schedule.window_at(time.time())
    if last_evaluated > current:  # the clock was wrong at the last evaluation
        last_evaluated = 0
    last_ended = current - 1
    oldest_allowed = max(last_ended - GRACE_WINDOWS, last_evaluated)
    sensor_count = len(deployment.sites.ids)
    limit = GRACE_WINDOWS + 2  # also counts the windows `last_ended` and `current`
    newest_first = completeness_of(store, schedule, sensor_count, limit, before=current + 1)
    for entry in newest_first:
        # `reporting` counts a window's bits. The window is `filling` while more are likely to come.
        has_most_bits = entry.reporting >= _MIN_REPORTING_SHARE * entry.expected
        if not entry.filling or has_most_bits:
            return entry.window if entry.window >= oldest_allowed else None
    return None


def _rules_by_subject(rules: AlertRules) -> dict[str, Place | Area]:
    """Return the places and areas by subject, which is "Place" or "Area", a space, and the name."""
    places = {f"Place {name}": place for name, place in rules.places.items()}
    areas = {f"Area {name}": area for name, area in rules.areas.items()}
    return places | areas


def _predict(
    rule: Place | Area, probabilities: np.ndarray, confidence: float, wording: Presentation
) -> tuple[int | None, str]:
    """Return the state of a place or area, and a phrase with the evidence for that state.

    `probabilities`, of shape (points,), has the probability of state 1 at each point of the place
    or area. A place has one point. An area is in state 1 when at least `rule.share` of its points
    are in state 1. The returned state is None if neither state is sure.
    """
    share_surely_1 = np.mean(probabilities >= confidence)
    share_possibly_1 = np.mean(probabilities > 1 - confidence)  # not surely in state 0
    share_needed = rule.share if isinstance(rule, Area) else 1
    state = None
    if share_surely_1 >= share_needed:
        state = 1
    elif share_possibly_1 < share_needed:
        state = 0

    if isinstance(rule, Place):
        return state, f"its probability is {probabilities[0]:.2f}"
    share_surely_0 = 1 - share_possibly_1
    share = share_surely_1 if state else share_surely_0
    state_name = wording.state_phrase(state or 0)  # the phrase is never shown if `state` is None
    return state, f"{share:.0%} of it is {state_name} with {confidence:.0%} confidence"
