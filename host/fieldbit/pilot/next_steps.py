"""Says what to measure after a fit: where an instrument helps most, and which sites to visit."""

from fieldbit.deployment.sites.table import Sites
from fieldbit.deployment.visit_times import best_time_to_visit
from fieldbit.fusion.advice import rank_instrument_sites, rank_visits
from fieldbit.fusion.channels import Channels
from fieldbit_codegen.config.schedule import Schedule
from fieldbit_codegen.model.field import FieldModel

_VISITS = 3
_MIN_GAIN = 0.005  # a smaller fall in the share of wrong states is not worth carrying an instrument


def next_steps(field: FieldModel, sites: Sites, schedule: Schedule, boards: Channels) -> list[str]:
    """Return up to three sentences of advice, for the time just after the pilot.

    `boards` has a channel for each of the sensors in `sites`. A model with no history gets only the
    advice on the instrument.
    """
    if not field.history:
        return [_instrument_advice(sites, boards, present_sites=[])]
    window = max(field.history.windows) + 1
    visits = rank_visits(boards, window, schedule.period_seconds, _VISITS)
    sentences = [_instrument_advice(sites, boards, visits.instrument_sites)]
    if visits.picks:
        names = ", then ".join(repr(sites.ids[pick.site]) for pick in visits.picks)
        sentences.append(f"The next spot readings would help most at {names}.")
        if best_time := best_time_to_visit(field, schedule):
            sentences.append(best_time)
    return sentences


def _instrument_advice(sites: Sites, boards: Channels, present_sites: list[int]) -> str:
    """Return a sentence on where one instrument should be. It is at `present_sites` now, if any."""
    ranking = rank_instrument_sites(boards)
    best, least_wrong = sites.ids[ranking.sites[0]], ranking.wrong[0]
    wrong_by_site = dict(zip(ranking.sites.tolist(), ranking.wrong.tolist(), strict=True))
    to_beat, otherwise = ranking.wrong_without, "with none"
    if len(present_sites) == 1 and present_sites[0] in wrong_by_site:
        present = sites.ids[present_sites[0]]
        to_beat, otherwise = wrong_by_site[present_sites[0]], f"with it at {present!r}"
        if to_beat - least_wrong < _MIN_GAIN:
            return f"If the instrument stays, leave it at {present!r}: no site is clearly better."
    return (
        f"One instrument would help most at {best!r}: the model expects {least_wrong:.1%} of the "
        f"sites' states to be wrong, against {to_beat:.1%} {otherwise}."
    )
