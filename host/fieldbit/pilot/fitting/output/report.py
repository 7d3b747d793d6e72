"""A fit's report, as one HTML file with its pictures inside."""

import base64
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import Any

from matplotlib.figure import Figure

from fieldbit.maps import drawing
from fieldbit.pilot import skill
from fieldbit.pilot.fitting.fit import Fit
from fieldbit.pilot.fitting.output import plots
from fieldbit.pilot.fitting.output import signal_plots as signal_pictures
from fieldbit.pilot.fitting.parametric.selection import Outcome, SignalFit
from fieldbit_codegen.calibration.rates import auc, error_rates
from fieldbit_codegen.calibration.selection import Simulator
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.model.signal import Signal

_STYLE = (
    "body{font:16px/1.5 system-ui,sans-serif;max-width:60em;margin:2em auto;padding:0 1em}"
    "img{max-width:100%}td,th{padding:.2em 1.2em .2em 0;text-align:left}pre{white-space:pre-wrap}"
    ".warning,.advice{border-left:4px solid #b34700;background:#fff1e6;padding:.5em 1em}"
    ".advice{border-color:#2166ac;background:#e8eef6;font-weight:600}"
)


def render(fit: Fit, config: Config, toml: str) -> str:
    title = escape(f"Fit of {config.name}")
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>'
        '<meta name="viewport" '
        f'content="width=device-width"><style>{_STYLE}</style><h1>{title}</h1>\n'
        + "\n".join(_sections(fit, config, toml))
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


def _sections(fit: Fit, config: Config, toml: str) -> Iterator[str]:
    yield from _worth(fit, config, skill.skill(fit.winner.calls))
    yield _text("h2", "The logs") + _text("pre", fit.pilot.read_summary.summary())
    if fit.winner.field.site_effects:
        yield _text("h2", "What the pilot knows of each place")
        yield _picture(plots.average_map(config, fit.pilot.panel), "The pilot's average map")
    for name, test in fit.winner.tests.items():
        yield _text("h2", f"Profile {name}: {test}")
        yield from _bits(fit, name)
    yield _text("h2", "The models and tests that were compared")
    yield from _choice(fit)
    yield _text("h2", "deployment.toml") + _text("pre", toml)


def _worth(fit: Fit, config: Config, judged: dict[str, Any]) -> Iterator[str]:
    yield _text("h2", "Are the boards worth it?")
    yield _text('p class="advice"', judged["advice"])
    for warning in fit.warnings:
        yield _text('p class="warning"', f"Warning: {warning}")
    yield _table(*skill.methods_table(judged))
    yield _text(
        "p",
        f"State 1 is {config.state_text(config.field.threshold)}. These are {judged['calls']:,} "
        f"calls at {judged['stations']:,} stations. Each station had a board, but its truth was "
        "left out of the fit, and so were all truths of the window and those around it. The "
        "reference was each other station in turn. Another season may still differ.",
    )
    yield _text("h2", "Is the map as sure as it should be?")
    yield _table(*skill.confidence_table(judged))
    yield _picture(plots.worth(judged), "Both tables, as charts")


def _bits(fit: Fit, name: str) -> Iterator[str]:
    under0, under1 = fit.winner.margins(name)
    p01, p11 = error_rates(under0, under1, 0)
    yield _text(
        "p",
        f"Of {len(under0):,} unseen sensor-windows in state 0, {p01:.1%} sent 1. Of "
        f"{len(under1):,} in state 1, {1 - p11:.1%} sent 0. The AUC is {auc(under0, under1):.3f}.",
    )
    if fit.winner.scored:
        description = "The board's score against the truth, and wrong bits against the truth"
        yield _picture(plots.scores(fit, name), description)
    if fit.signal and fit.winner.tests[name] != "learned":
        yield from _signal(fit.signal.signal, fit.signal.outcomes[name])


def _signal(signal: Signal, outcome: Outcome) -> Iterator[str]:
    simulator = Simulator(signal, outcome.profile, 3000)
    statistics = list(map(simulator.reference(outcome.profile.test).statistics, simulator.fresh))
    simulated = list(map(outcome.profile.to_signal, simulator.fresh))
    p01, p11 = outcome.error_rates
    q01, q11 = error_rates(statistics[0], statistics[1], outcome.threshold)
    errors = {
        "false positives, measured": p01,
        "false positives, simulated": q01,
        "misses, measured": 1 - p11,
        "misses, simulated": 1 - q11,
    }
    yield _picture(
        signal_pictures.bars("Error rates with one threshold for all sites", errors),
        ", ".join(f"{k}: {v:.3f}" for k, v in errors.items()),
    )
    separation = signal_pictures.separation(outcome, simulated, statistics)
    yield _picture(separation, "Autocorrelations and the ROC curve")
    marginals = signal_pictures.marginals(outcome, simulated)
    yield _picture(marginals, "Histograms and Q-Q plots against the fitted warps")


def _choice(fit: Fit) -> Iterator[str]:
    rows = []
    for candidate in fit.candidates:
        boards = skill.skill(candidate.calls)["ways"]["boards"]
        figures = (
            f"{boards['wrong']:.1%}",
            f"{boards['stated']:.1%}",
            f"{candidate.log_loss.mean():.4f}",
        )
        rows.append(("chosen" if candidate is fit.winner else "", candidate, *figures))
    yield _table(("", "model", "wrong states", "as stated", "log loss"), rows)
    if fit.signal:
        yield _text("p", "The tests that need a model of the signal, of which the best went on:")
        header = "", "warp, kernel (state 0 / state 1)", "profile", "test", "AUC on unseen windows"
        yield _table(header, _signal_rows(fit.signal))


def _signal_rows(best: SignalFit) -> Iterator[tuple[object, ...]]:
    for fitted in (best, *best.others):
        for name, outcomes in fitted.tried.items():
            for outcome in outcomes:
                test, clip = outcome.profile.test, outcome.profile.copula.clip
                mark = "best" if outcome is best.outcomes[name] else ""
                test_text = f"{test}, clip {clip:g}" if clip else test
                yield mark, fitted.structure, name, test_text, f"{outcome.auc:.4f}"
