"""What `simulate` prints of a run on logs, and of each stage of a whole life.

`figures` are those of `simulate --json`, for the run or for one stage. A `story` has them all.
"""

from typing import TYPE_CHECKING, Any

from fieldbit.cli.terminal import out, warn

if TYPE_CHECKING:
    from fieldbit_codegen.config.schedule import Schedule

Figures = dict[str, Any]
_MISHAPS = {
    "reboots": "Power cuts",
    "undecided": "Windows with no bit (too few or odd readings, or no clock or new tables yet)",
    "undelivered": "Bits that had not arrived by the end",
    "conflicting": "Bits that were refused, since the service held another",
    "dropped": "Bits that were dropped from full outboxes",
}


def show_logged_run(figures: Figures) -> None:
    """Print what became of the bits or the readings of boards that read logs."""
    work = _bits(figures) if "decided" in figures else _readings(figures)
    out.print(f"{figures['sensors']:,} boards read the logs in {_span(figures)}. {work}")
    _show_mishaps(figures, with_dead=True)
    if "airtime" in figures:  # only on LoRaWAN
        out.print(
            f"A board's busiest day: {figures['airtime']:.1f} s on the air, and "
            f"{figures['downlinks']} downlinks."
        )
    if figures.get("wrong_bits") is not None:
        out.print(f"Against the logged truth, {figures['wrong_bits']:.1%} of the bits were wrong.")


def show_start_of_life(story: Figures, schedule: "Schedule") -> None:
    """Print what a rehearsal runs on. `schedule` is that of the user's own deployment."""
    out.print(
        f"Rehearsing the life of {story['sensors']:,} virtual boards, in a scratch copy of the "
        "deployment."
    )
    if story["start"] != schedule.start.isoformat():
        out.print(f"The copy starts earlier, at {story['start']}, so that its windows are over.")
    if story["made_up"]:
        out.print(
            "The weather is made up, so the accuracy below is made up too. It says nothing of "
            "your sensors."
        )


def show_stage(story: Figures, name: str) -> None:
    """Print one stage of a life: a heading, what happened, and what went wrong."""
    figures = story[name]
    heading = (
        f"{name.capitalize()}, {_span(figures)}" if "windows" in figures else name.capitalize()
    )
    out.print(f"\n{heading}")
    for line in _LINES_BY_STAGE[name](figures, story):
        out.print(f"  {line}")
    _show_mishaps(figures, with_dead=name == "pilot")
    for warning in figures.get("warnings", ()):
        warn(warning)


def _pilot_lines(figures: Figures, story: Figures) -> list[str]:
    return [
        _readings(figures),
        f"An instrument beside {story['instrument']} logged {figures['instrument_values']:,} true "
        f"values, and {figures['spot_readings']:,} other sites each had a spot reading.",
    ]


def _fit_lines(figures: Figures, story: Figures) -> list[str]:
    tests = " and ".join(f"the {test} test" for test in sorted(set(figures["tests"].values())))
    return [
        f"A model was fitted to the store. State 1 is a truth of {figures['threshold']:g} or more.",
        f"{figures['mapped_windows']:,} windows of the pilot got maps. The boards were offered "
        f"tables for {tests}.",
    ]


def _season_lines(figures: Figures, story: Figures) -> list[str]:
    accuracy = "No other site has a truth, so the maps cannot be scored."
    if figures["wrong_states"] is not None:
        source = "made-up" if story["made_up"] else "logged"
        accuracy = (
            f"Against the {source} truth, the maps had the wrong state at a site "
            f"{figures['wrong_states']:.0%} of the time. Always guessing the commoner state gives "
            f"{figures['wrong_guessing']:.0%}."
        )
    return [
        f"{_switched(figures, story)} {_bits(figures)}",
        f"The instrument stayed, and its site is not scored. {accuracy}",
    ]


def _visits_lines(figures: Figures, story: Figures) -> list[str]:
    return [
        f"{figures['visits']:,} sites were visited late in the season. The service fetched the "
        f"readings of {figures['fetched']:,} of those windows from the boards.",
        _bits(figures),
    ]


def _refit_lines(figures: Figures, story: Figures) -> list[str]:
    fitted = "The model was fitted again, with the season's true values too."
    if figures["wrong_new"] is not None:
        fitted += (
            f" On the same windows, its maps were wrong {figures['wrong_new']:.0%} of the time, "
            f"and the first model's {figures['wrong_current']:.0%}."
        )
    outcome = "It is clearly worse, so it was not offered, and the boards kept their tables."
    if figures["rolled_out"]:
        outcome = f"It is not clearly worse, so it was offered. {_switched(figures, story)}"
    return [fitted, outcome, _bits(figures)]


_LINES_BY_STAGE = {
    "pilot": _pilot_lines,
    "fit": _fit_lines,
    "season": _season_lines,
    "visits": _visits_lines,
    "refit": _refit_lines,
}


def _span(figures: Figures) -> str:
    first, last = figures["windows"][0], figures["windows"][-1]
    return f"window {first}" if first == last else f"windows {first} to {last}"


def _readings(figures: Figures) -> str:
    return (
        f"The boards took {figures['readings_taken']:,} of {figures['readings_given']:,} readings, "
        f"and the service holds {figures['readings_stored']:,}."
    )


def _bits(figures: Figures) -> str:
    return f"The boards decided {figures['decided']:,} bits, and {figures['delivered']:,} arrived."


def _switched(figures: Figures, story: Figures) -> str:
    return f"{figures['switched']:,} of {story['sensors']:,} boards have switched over the air."


def _show_mishaps(figures: Figures, with_dead: bool) -> None:
    """Print a line for each thing that went wrong, and with `with_dead` one for dead sensors."""
    mishaps = {"dead": "Dead sensors"} | _MISHAPS if with_dead else _MISHAPS
    for key, meaning in mishaps.items():
        if figures.get(key):
            out.print(f"  {meaning}: {figures[key]:,}")
