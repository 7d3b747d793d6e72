"""A fit's report, as one HTML file with its pictures inside."""

import base64
from collections.abc import Iterable, Iterator, Sequence
from html import escape

from matplotlib.figure import Figure

from fieldbit.maps import drawing
from fieldbit.pilot.fitting import pictures
from fieldbit.pilot.fitting.fit import Fit
from fieldbit.pilot.fitting.validation import Outcome
from fieldbit_codegen.calibration.choice import Simulator
from fieldbit_codegen.calibration.rates import error_rates
from fieldbit_codegen.config.schema import Config

_STYLE = (
    "body{font:16px/1.5 system-ui,sans-serif;max-width:60em;margin:2em auto;padding:0 1em}"
    "img{max-width:100%}td,th{padding:.2em 1.2em .2em 0;text-align:left}pre{white-space:pre-wrap}"
    ".warning{border-left:4px solid #b34700;background:#fff1e6;padding:.5em 1em}"
)


def render(fit: Fit, config: Config, toml: str) -> str:
    title = escape(f"Fit of {config.name}")
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>'
        '<meta name="viewport" '
        f'content="width=device-width"><style>{_STYLE}</style><h1>{title}</h1>\n'
        + "\n".join(_sections(fit, toml))
        + "</html>\n"
    )


def _text(tag: str, text: object) -> str:
    return f"<{tag}>{escape(str(text))}</{tag.split()[0]}>"


def _picture(figure: Figure, description: str) -> str:
    data = base64.b64encode(drawing.encode(figure)).decode()
    return f'<p><img alt="{escape(description)}" src="data:image/png;base64,{data}"></p>'


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["".join(_text("th", cell) for cell in header)]
    lines += ["".join(_text("td", cell) for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _sections(fit: Fit, toml: str) -> Iterator[str]:
    for warning in fit.warnings:
        yield _text('p class="warning"', f"Warning: {warning}")
    yield _text("pre", fit.tally.summary())
    yield _text(
        "p",
        "Measured figures come from cross-validation: each window was decided by tables that had "
        "seen no station's readings from that window. Another season may still differ.",
    )
    yield _text("h2", "The map at a left-out station")
    errors = {
        "fusing the other stations' bits": fit.scores["wrong_held_out"] or 0,
        "always guessing the commoner state": fit.scores["wrong_guessing"] or 0,
    }
    yield _picture(
        pictures.bars("Share of wrong states", errors),
        ", ".join(f"{k}: {v:.3f}" for k, v in errors.items()),
    )
    for name, outcome in fit.winner.outcomes.items():
        yield _text("h2", f"Profile {name}: {outcome.profile.test}")
        yield from _profile(fit, outcome)
    yield _text("h2", "The models and tests that were compared")
    yield _table(
        ("", "warp, kernel (state 0 / state 1)", "profile", "test", "AUC on unseen windows"),
        (
            (
                "chosen" if outcome is fit.winner.outcomes[name] else "",
                candidate.structure,
                name,
                outcome.profile.test
                + (f", clip {clip:g}" if (clip := outcome.profile.copula.clip) else ""),
                f"{outcome.auc:.4f}",
            )
            for candidate in fit.candidates
            for name, outcomes in candidate.tried.items()
            for outcome in outcomes
        ),
    )
    yield _text("h2", "deployment.toml") + _text("pre", toml)


def _profile(fit: Fit, outcome: Outcome) -> Iterator[str]:
    simulator = Simulator(fit.winner.signal, outcome.profile, 3000)
    statistics = list(map(simulator.reference(outcome.profile.test).statistics, simulator.fresh))
    simulated = list(map(outcome.profile.to_signal, simulator.fresh))
    (p01, p11), (q01, q11) = (
        outcome.error_rates,
        error_rates(statistics[0], statistics[1], outcome.threshold),
    )
    errors = {
        "false positives, measured": p01,
        "false positives, simulated": q01,
        "misses, measured": 1 - p11,
        "misses, simulated": 1 - q11,
    }
    below, above = map(len, outcome.by_state)
    yield _text(
        "p",
        f"{below:,} sensor-windows in state 0 and {above:,} in state 1. The fusion uses the "
        "measured rates.",
    )
    yield _picture(
        pictures.bars("Error rates at the chosen threshold", errors),
        ", ".join(f"{k}: {v:.3f}" for k, v in errors.items()),
    )
    yield _picture(
        pictures.separation(outcome, simulated, statistics), "Autocorrelations and the ROC curve"
    )
    yield _picture(
        pictures.marginals(outcome, simulated), "Histograms and Q-Q plots against the fitted warps"
    )
