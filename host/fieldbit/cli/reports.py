"""Results in words, for the commands that share them."""

from typing import TYPE_CHECKING, Any

from fieldbit.cli.terminal import figure, out, show_build_warnings, show_table, warn

if TYPE_CHECKING:
    from fieldbit.pilot.comparison import Comparison
    from fieldbit.pilot.fit_folder import SavedFit, UnsavedFit
    from fieldbit.pilot.skill import Skill
    from fieldbit.pilot.skill_advice import Advice
    from fieldbit_codegen.output.manifest import BuiltProfile, Manifest


def show_build(manifest: "Manifest") -> None:
    """Print a row for each profile's detector, and then any detectors that the build compared.

    The column "rates" says whether p01 and p11 were simulated or measured. The column "tables" has
    the tables id.
    """
    rows = []
    for name, built in manifest.profiles.items():
        p01, p11 = figure(built.p01, digits=5), figure(built.p11, digits=5)
        rows.append(
            (name, built.test, built.form, p01, p11, built.rates, built.table_bytes, built.tables)
        )
    show_table(("profile", "test", "form", "p01", "p11", "rates", "bytes", "tables"), rows)
    for name, built in manifest.profiles.items():
        if len(built.candidates) > 1:
            out.print(f"\nThe choice for {name}:")
            _show_candidates(built)


def _show_candidates(built: "BuiltProfile") -> None:
    """Print the detectors that a build compared, with a star beside the one that it chose."""
    rows = []
    for candidate in built.candidates:
        mark = "*" if candidate.test == built.test else ""
        wrong_bits = figure(candidate.error, digits=5)
        table_bytes = candidate.table_bytes or ""
        rows.append((mark, candidate.test, wrong_bits, table_bytes, candidate.note))
    show_table(("", "test", "wrong bits", "bytes", "form"), rows)


def show_saved_fit(saved: "SavedFit") -> None:
    """Print a fit's verdict, its covariates' effects, what it used and wrote, and its warnings."""
    from fieldbit.pilot.fitting.output.effects import covariate_effects
    from fieldbit.pilot.fitting.output.verdict import verdict_of

    winner = saved.fit.winner  # the best of the candidate models that the fit compared
    truth = saved.fit.pilot.columns.truth or "true value"
    verdict = verdict_of(saved.fit)
    show_build_warnings(saved.manifest)
    _show_advice(verdict.advice)
    for check in verdict.checks:
        out.print(f"\n{check.caution}\n")
        show_table(*check.skill.methods_table())
        out.print(f"\n{check.how}")
    out.print("\nWhat to measure next:")
    for step in saved.next_steps:
        out.print(f"  {step}")
    if effects := covariate_effects(saved.fit):
        out.print("\nWhat each covariate does, as the model estimates it:")
        for effect in effects:
            out.print(f"  {effect}")
    out.print(f"\nState 1 is a mean {truth} of {winner.field.threshold:g} or more.")
    for name, built in saved.manifest.profiles.items():
        boards = "The boards" if len(saved.manifest.profiles) == 1 else f"Boards of profile {name}"
        out.print(f"{boards} will run the {built.test} detector.")
    out.print(saved.read_summary.as_text())
    if saved.backup_file:
        out.print(
            f"\nWrote {saved.config_file} and {saved.report_file}. The old file is "
            f"{saved.backup_file}."
        )
    else:
        out.print(f"\nThe model in {saved.config_file} is unchanged. Wrote {saved.report_file}.")
    if saved.mapped_windows:
        out.print(f"{saved.mapped_windows:,} windows with stored readings have maps.")
    for warning in saved.fit.warnings:
        warn(warning)


def show_comparison(comparison: "Comparison") -> None:
    """Print how often the new fit's map and the current model's are wrong, on the same data."""
    errors = comparison.errors
    if errors is None:
        out.print(f"\nThe current model cannot be compared with the new one. {comparison.obstacle}")
        return
    if comparison.is_held_out:
        windows = f"{errors.windows:,} windows that neither model had learned from"
    else:
        windows = f"all {errors.windows:,} windows"
    out.print(
        f"\nOn {windows}, the new model's map gets {errors.new:.1%} of {errors.predictions:,} "
        f"states wrong, and the current model's {errors.current:.1%}."
    )
    if not comparison.is_held_out:
        out.print("Too few windows are new to the current model, so both figures are flattered.")
    if comparison.current_threshold is not None:
        out.print(
            "Both are scored at the new threshold, although the current model's tables are for "
            f"{comparison.current_threshold:g}."
        )
    if errors.new > errors.current and not comparison.is_worse:
        out.print("That difference is small, or may be chance.")


def show_refused_fit(unsaved: "UnsavedFit", comparison: "Comparison") -> None:
    """Print why a fit has not replaced the current model, and how to take it anyway."""
    out.print(unsaved.read_summary.as_text())
    for warning in unsaved.fit.warnings:
        warn(warning)
    show_comparison(comparison)
    if comparison.spoilt:
        out.print(
            f"{comparison.spoilt} A model that learns from such data is worse, whatever it scores "
            "on them. Check the probes and the instrument, and leave out the bad days with --from "
            "and --to, or in the store with `fieldbit exclude` or `fieldbit references --withdraw`."
        )
    else:
        out.print("The new model is worse, by more than chance would explain.")
    out.print(
        "The current model stays, and nothing was written or offered. To take the new one anyway, "
        "run this command without --rollout, and then `fieldbit rollout`."
    )


def show_offers(sensors: list[str]) -> None:
    """Print how many sensors were offered a fit's tables, and what happens next."""
    if not sensors:
        out.print("Every sensor has been offered these tables already, so there is no new offer.")
        return
    boards = f"sensor {sensors[0]}" if len(sensors) == 1 else f"{len(sensors):,} sensors"
    out.print(
        f"Offered the new tables to {boards}. A board fetches them at its next contact, and the "
        "page shows the progress. A board on LoRaWAN needs a flash."
    )


def show_simulation(result: dict[str, Any], had_faults: bool) -> None:
    """Print what became of a simulated fleet's decisions, and how good its map was.

    `result` is what `Simulation.run` returns. With `had_faults`, the map's error without the faults
    is printed too.
    """
    first, last = result["windows"][0], result["windows"][-1]
    span = f"window {first}" if first == last else f"windows {first} to {last}"
    out.print(
        f"{result['sensors']:,} boards lived through {span}: {result['decided']:,} decisions made, "
        f"{result['delivered']:,} stored."
    )
    for key, meaning in (
        ("dead", "sensors were dead"),
        ("reboots", "power cuts struck"),
        ("undecided", "windows went undecided, for want of readings or a trusted clock"),
        ("undelivered", "decisions had not arrived by the end"),
        ("conflicting", "decisions were refused, since the service held another bit"),
        ("dropped", "decisions were dropped from full outboxes"),
    ):
        if result[key]:
            out.print(f"  {result[key]:,} {meaning}")
    if "airtime" in result:  # only on LoRaWAN
        out.print(
            f"A board's busiest day: {result['airtime']:.1f} s on the air, and "
            f"{result['downlinks']} downlinks."
        )
    out.print(f"Wrong bits: {figure(result['wrong_bits'], digits=4)}")
    map_error = figure(result["map_error"])
    if had_faults:
        map_error += f" ({figure(result['map_error_without_faults'])} without the faults)"
    out.print(f"Cells in the wrong state: {map_error}")


def show_skill(skill: "Skill", scored_on: str) -> None:
    """Print whether the boards are worth having, each method's errors, and the reliability table.

    The reliability table shows how often the map was right at each level of confidence.
    `scored_on` names the data that the skill was measured on, such as "these logs".
    """
    _show_advice(skill.advice)
    out.print(
        f"\nChecked against {skill.predictions:,} true values in {scored_on}. Another season may "
        "be much worse.\n"
    )
    show_table(*skill.methods_table())
    if "visits" in skill.methods:
        out.print("A visit counts from its own window on, as it does in the service.")
    out.print()
    show_table(*skill.reliability_table())


def _show_advice(advice: "Advice") -> None:
    """Print the answer to whether the boards are worth it, and a line for each reason."""
    out.print(f"Are the boards worth it? {advice.headline}")
    for reason in advice.reasons:
        out.print(f"  {reason}")
