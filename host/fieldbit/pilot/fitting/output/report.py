"""A fit's report, as one HTML file with its pictures inside. Each part yields pieces of HTML.

`fit.winner` is the chosen model. `fit.signal_fit` has the fitted signal, or is None. An **outcome**
is one detector's cross-validation on one profile's windows. Its `profile` holds the detector's
settings, with the detector's name as `test`.
"""

import base64
from collections.abc import Iterable, Iterator, Sequence
from html import escape

from matplotlib.figure import Figure

from fieldbit.maps import drawing
from fieldbit.pilot.fitting.fit import Fit
from fieldbit.pilot.fitting.output import effects, plots, signal_plots
from fieldbit.pilot.fitting.output.verdict import verdict_of
from fieldbit.pilot.fitting.parametric.selection import DetectorOutcome, SignalFit
from fieldbit.pilot.skill import Skill
from fieldbit_codegen.calibration.rates import auc, error_rates
from fieldbit_codegen.calibration.selection import Simulator
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.model.signal import Signal

_STYLE = (
    "body{font:16px/1.5 system-ui,sans-serif;max-width:60em;margin:2em auto;padding:0 1em}"
    "img{max-width:100%}td,th{padding:.2em 1.2em .2em 0;text-align:left}pre{white-space:pre-wrap}"
    ".warning,.advice{border-left:4px solid #b34700;background:#fff1e6;padding:.5em 1em}"
    ".advice{border-color:#2166ac;background:#e8eef6;font-weight:600}"
    ".bar{height:.8em;background:#2166ac}"
)
_FULL_BAR_EM = 24  # the length of a bar for 100%
_ABOUT_CHECKS = (
    "“The map expected” is the model's own expectation of its wrong states, and no measurement. "
    "The average map is each place's usual state, with nothing left in the field. The checks are "
    "at the pilot's sites, and a place with no board is mapped less well. The model's few overall "
    "constants, such as how far the weather reaches, come from the whole pilot."
)
_ABOUT_COVARIATES = (
    "These are the model's estimates, each with the other covariates held fixed. The true effect "
    "lies within the given range about 19 times in 20. Covariates that go together may hide one "
    "another's effect. Beyond the sites' range, the map adds no further effect and is less sure. "
    "Where a covariate has no value, the map takes the sites' average and is less sure too."
)
_SIMULATED_WINDOWS = 3000  # of each state, to compare with the real windows


def render_report(
    fit: Fit, config: Config, next_steps: list[str], data_summary: str, toml: str
) -> str:
    """Return the report's HTML. `config` and its text, `toml`, are those after the fit."""
    title = escape(f"Fit of {config.name}")
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>'
        '<meta name="viewport" '
        f'content="width=device-width"><style>{_STYLE}</style><h1>{title}</h1>\n'
        + "\n".join(_sections(fit, config, next_steps, data_summary, toml))
        + "</html>\n"
    )


def _element(tag: str, text: object) -> str:
    """Return an HTML element that holds the text, escaped.

    `tag` may have attributes, as in 'p class="advice"'.
    """
    return f"<{tag}>{escape(str(text))}</{tag.split()[0]}>"


def _picture(figure: Figure, description: str) -> str:
    """Return a paragraph with the figure embedded in it."""
    data = base64.b64encode(drawing.encode(figure)).decode()
    return f'<p><img alt="{escape(description)}" src="data:image/png;base64,{data}"></p>'


def _cells(tag: str, texts: Iterable[object]) -> str:
    """Return an element with this tag for each of the texts."""
    return "".join(_element(tag, text) for text in texts)


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return an HTML table, with the text of its cells escaped."""
    return _table_of_lines(header, [_cells("td", row) for row in rows])


def _table_of_lines(header: Sequence[str], lines: list[str]) -> str:
    """Return an HTML table whose rows hold these lines of HTML."""
    rows = (f"<tr>{line}</tr>" for line in (_cells("th", header), *lines))
    return f"<table>{''.join(rows)}</table>"


def _sections(
    fit: Fit, config: Config, next_steps: list[str], data_summary: str, toml: str
) -> Iterator[str]:
    """Yield the whole body of the report."""
    yield from _verdict_sections(fit, config)
    yield _element("h2", "What to measure next")
    yield from (_element("p", step) for step in next_steps)
    yield from _effect_sections(fit)
    yield _element("h2", "The data") + _element("pre", data_summary)
    if fit.winner.field.site_effects:
        yield _element("h2", "What the model expects of each place")
        yield _picture(plots.plot_average_map(config, fit.pilot.panel), "The pilot's average map")
        yield _element("p", "Each site's colour is how often state 1 was measured there.")
    for profile, detector in fit.winner.detectors.items():
        yield _element("h2", f"Profile {profile}: {detector}")
        yield from _profile_section(fit, profile)
    yield _element("h2", "The models and detectors that were compared")
    yield from _comparison_section(fit)
    yield _element("h2", "deployment.toml") + _element("pre", toml)


def _verdict_sections(fit: Fit, config: Config) -> Iterator[str]:
    """Yield the advice, each check's table of errors, the warnings, and the map's reliability."""
    verdict = verdict_of(fit)
    yield _element("h2", "Are the boards worth it?")
    yield _element('p class="advice"', verdict.advice)
    for check in verdict.checks:
        yield _element('p class="warning"', check.caution)
        yield _methods_table(check.skill)
        yield _element("p", check.how)
    yield _element("p", f"State 1 is {config.state_text(config.field.threshold)}.")
    if verdict.checks:
        yield _element("p", _ABOUT_CHECKS)
    for warning in fit.warnings:
        yield _element('p class="warning"', f"Warning: {warning}")
    if verdict.advice.is_judged:
        skill = verdict.checks[0].skill
        yield _element("h2", "Is the map as sure as it should be?")
        yield _element("p", f"This is the map from {skill.label(skill.boards_method).lower()}.")
        yield _table(*skill.reliability_table())


def _methods_table(skill: Skill) -> str:
    """Return the table of each method's errors, with a bar as long as its share of wrong states."""
    header, rows = skill.methods_table()
    bars = [
        f'<td><div class="bar" style="width:{_FULL_BAR_EM * errors.wrong:.1f}em"></div></td>'
        for errors in skill.methods.values()
    ]
    lines = [_cells("td", row) + bar for row, bar in zip(rows, bars, strict=True)]
    return _table_of_lines(header, lines)


def _effect_sections(fit: Fit) -> Iterator[str]:
    """Yield what the model says of each covariate, and of a visit."""
    if sentences := effects.covariate_effects(fit):
        yield _element("h2", "What each covariate does")
        yield "<ul>" + _cells("li", sentences) + "</ul>"
        yield _element("p", _ABOUT_COVARIATES)
    if sentences := effects.visit_value(fit):
        yield _element("h2", "What a visit is worth")
        yield _cells("p", sentences)


def _profile_section(fit: Fit, profile: str) -> Iterator[str]:
    """Yield how often one profile's bits were wrong out of fold, with pictures."""
    # A margin is a board's out-of-fold statistic or score, minus its threshold.
    in_state_0, in_state_1 = fit.winner.margins(profile)
    p01, p11 = error_rates(in_state_0, in_state_1, threshold=0)  # a margin above 0 sends 1
    if len(in_state_0) and len(in_state_1):
        yield _element(
            "p",
            f"Where the truth was measured, {p01:.0%} of {len(in_state_0):,} bits in state 0 were "
            f"wrong, and {1 - p11:.0%} of {len(in_state_1):,} in state 1. The area under the ROC "
            f"curve (AUC) is {auc(in_state_0, in_state_1):.2f}: 0.5 is chance, and 1 is perfect.",
        )
    else:
        yield _element("p", "Only one state was measured, so the bits' error rates are not known.")
    if fit.winner.scores:  # the paper's model has none
        description = "The board's score against the truth, and wrong bits against the truth"
        yield _picture(plots.plot_scores(fit, profile), description)
    if fit.signal_fit and fit.winner.detectors[profile] != "learned":
        yield from _signal_pictures(fit.signal_fit.signal, fit.signal_fit.best_outcomes[profile])


def _signal_pictures(signal: Signal, outcome: DetectorOutcome) -> Iterator[str]:
    """Yield pictures that compare a profile's real windows with simulated ones from the signal."""
    simulator = Simulator(signal, outcome.profile, _SIMULATED_WINDOWS)
    # The detector's tables before they are made compact.
    tables = simulator.full_tables(outcome.profile.test)
    # `holdout` has the simulated readings of state 0, and then those of state 1. `to_signal` gives
    # the readings as the detector sees them, which is (reading − baseline) × gain.
    statistics = [tables.statistics(readings) for readings in simulator.holdout]
    signal_values = [outcome.profile.to_signal(readings) for readings in simulator.holdout]
    measured_p01, measured_p11 = outcome.error_rates
    simulated_p01, simulated_p11 = error_rates(statistics[0], statistics[1], outcome.threshold)
    rates = {
        "false positives, measured": measured_p01,
        "false positives, simulated": simulated_p01,
        "misses, measured": 1 - measured_p11,
        "misses, simulated": 1 - simulated_p11,
    }
    yield _picture(
        signal_plots.plot_bars("Error rates with one threshold for all sites", rates),
        ", ".join(f"{label}: {rate:.3f}" for label, rate in rates.items()),
    )
    separation = signal_plots.plot_separation(outcome, signal_values, statistics)
    yield _picture(separation, "Autocorrelations and the ROC curve")
    marginals = signal_plots.plot_marginals(outcome, signal_values)
    yield _picture(marginals, "Histograms and Q-Q plots against the fitted warps")


def _comparison_section(fit: Fit) -> Iterator[str]:
    """Yield tables of how well each model, signal and detector that was tried did."""
    rows = []
    for candidate in fit.candidates:
        errors = Skill.of(candidate.predictions).methods["boards"]
        mark = "chosen" if candidate is fit.winner else ""
        log_loss = f"{candidate.log_loss.mean():.4f}"
        rows.append((mark, candidate, f"{errors.wrong:.1%}", f"{errors.stated:.1%}", log_loss))
    if len(rows) > 1:
        yield _element("p", "These figures served to choose the model, from the boards alone.")
        yield _table(("", "model", "was wrong", "the map expected", "log loss"), rows)
    else:
        yield _element("p", f"Only one model was tried: {fit.winner}.")
    if fit.signal_fit:
        yield _element("p", "The detectors that need a model of the signal. The best went on:")
        header = "", "warp, kernel (state 0 / state 1)", "profile", "detector", "AUC"
        yield _table(header, _signal_rows(fit.signal_fit))


def _signal_rows(best: SignalFit) -> Iterator[tuple[object, ...]]:
    """Yield a table's row for each signal, profile and detector that was tried.

    `best` is the fit of the chosen signal, and its `runners_up` are the fits of the other signals.
    """
    for signal_fit in (best, *best.runners_up):
        for profile, outcomes in signal_fit.all_outcomes.items():
            for outcome in outcomes:
                detector = outcome.profile.test
                clip = outcome.profile.copula.clip  # the limit on one reading's evidence, if any
                mark = "best" if outcome is best.best_outcomes[profile] else ""
                label = f"{detector}, clip {clip:g}" if clip else detector
                yield mark, signal_fit.structure, profile, label, f"{outcome.auc:.4f}"
