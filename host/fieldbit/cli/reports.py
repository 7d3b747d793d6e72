"""Results in words, for the commands that share them."""

from typing import Any

from fieldbit.cli.terminal import figure, out, show_table


def show_simulation(result: dict[str, Any], had_faults: bool) -> None:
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
    if "airtime" in result:
        out.print(
            f"A board's busiest day: {result['airtime']:.1f} s on the air, and "
            f"{result['downlinks']} downlinks."
        )
    out.print(f"Wrong bits: {figure(result['wrong_bits'], 4)}")
    map_error = figure(result["map_error"])
    if had_faults:
        map_error += f" ({figure(result['map_error_without_faults'])} without the faults)"
    out.print(f"Cells in the wrong state: {map_error}")


def show_scores(scores: dict[str, Any]) -> None:
    out.print(
        f"Against the truth, on {scores['scored']:,} decisions ({scores['in_state_1']:,} in "
        "state 1):\n"
        f"  AUC {figure(scores['auc'])}\n"
        f"  wrong bits {figure(scores['wrong_bits'])} (false-positive rate "
        f"{figure(scores['fpr'])}, "
        f"true-positive rate {figure(scores['tpr'])})\n"
        f"  wrong states at left-out stations, from the others' bits alone, "
        f"{figure(scores['wrong_held_out'])} (always guessing "
        f"the commoner state: {figure(scores['wrong_guessing'])})"
    )


def show_skill(judged: dict[str, Any], where: str) -> None:
    from fieldbit.pilot import skill

    out.print(f"Are the boards worth it? {judged['advice']}")
    out.print(f"From {judged['calls']:,} calls on {where}:")
    show_table(*skill.methods_table(judged))
    out.print()
    show_table(*skill.confidence_table(judged))
