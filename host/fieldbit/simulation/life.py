"""Rehearses a deployment's life on virtual boards: pilot, fit, season, visits and refit.

A stage's *figures* are a dictionary that JSON can hold. A *spot* is one true value at one moment.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from fieldbit.deployment.folder import Deployment, load
from fieldbit.deployment.state.ota_offers import read_offers
from fieldbit.flashing.ota import roll_out
from fieldbit.intake.store import open_for_intake
from fieldbit.logs.stored import StoreQuery
from fieldbit.maps.completeness import NoDecisions
from fieldbit.maps.fuse import fuse_window
from fieldbit.pilot.fit_folder import SavedFit, fit_folder, fit_folder_unless_worse
from fieldbit.pilot.fitting.inputs import FitOptions
from fieldbit.simulation.fleet import Fleet, FleetOptions, Results
from fieldbit.simulation.life_plan import PILOT_WINDOWS, LifePlan, plan_on_logs, plan_on_weather
from fieldbit.simulation.playback import Logs, count_readings, share_wrong
from fieldbit.simulation.scratch import scratch_service
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.common.progress import ReportProgress
from fieldbit_codegen.model.base import Array

Figures = dict[str, Any]
_VISITED_WINDOWS = 5  # the season's last, which a ring holds even if its windows are the largest


class _Spot(NamedTuple):
    sensor: int
    window: int
    time: float  # in Unix seconds
    value: float


class Life:
    """The stages of one rehearsal, which must run in the order of `stages`.

    `fleet` is the same boards throughout. `db` is the service's store.
    """

    def __init__(self, plan: LifePlan, fleet: Fleet, db: str, rng: np.random.Generator) -> None:
        self.plan = plan
        self.fleet = fleet
        self._db = db
        self._rng = rng
        self._folder = plan.deployment.folder

    def about(self) -> Figures:
        """Return the figures that describe the whole rehearsal."""
        plan = self.plan
        return {
            "made_up": plan.is_made_up,
            "sensors": len(plan.playback.sensors),
            "start": plan.deployment.config.window.start.isoformat(),
            "instrument": plan.deployment.sites.ids[plan.instrument],
        }

    def stages(self) -> dict[str, Callable[[ReportProgress], Figures]]:
        """Return the function that runs each stage and gives its figures, by the stage's name."""
        return {
            "pilot": self._pilot,
            "fit": self._fit,
            "season": self._season,
            "visits": self._visits,
            "refit": self._refit,
        }

    def _pilot(self, report: ReportProgress) -> Figures:
        """Let the boards record. Then post the instrument's log, and a spot at each other site."""
        windows = self.plan.pilot
        results, figures = self._run_boards(windows, report, "Recording")
        return figures | {
            **count_readings(self.fleet, windows, results),
            "instrument_values": self._post(self._logged_spots(self.plan.instrument, windows)),
            "spot_readings": self._post(self._one_spot_at_each_site(windows)),
        }

    def _fit(self, report: ReportProgress) -> Figures:
        """Fit the first model to the store, and offer its tables to the boards."""
        try:
            saved = fit_folder(self._folder, StoreQuery(self._db), FitOptions(), report)
        except UserError as error:
            raise UserError(
                f"The pilot gave no model, so try a longer --pilot. The fit said: {error}"
            ) from None
        _offer(saved)
        return {
            "threshold": saved.deployment.config.field.threshold,
            "tests": {profile: built.test for profile, built in saved.manifest.profiles.items()},
            "mapped_windows": saved.mapped_windows,
            "warnings": list(saved.fit.warnings),
        }

    def _season(self, report: ReportProgress) -> Figures:
        """Let the boards switch and send bits, while the instrument stays. Score the maps."""
        plan, windows = self.plan, self.plan.season
        self._post(self._logged_spots(plan.instrument, windows))
        results, figures = self._run_boards(windows, report, "Sending bits")
        return figures | {
            "switched": self._count_switched(results),
            **self.fleet.delivery(windows, results).counts(list(results)),
            **self._score_maps(windows),
        }

    def _visits(self, report: ReportProgress) -> Figures:
        """Post a visit to each site, and let the boards run on, to be asked for those windows."""
        visits = self._one_spot_at_each_site(self.plan.season[-_VISITED_WINDOWS:])
        self._post(visits)
        windows = self.plan.later[:1]
        results, figures = self._run_boards(windows, report, "Fetching the visits' windows")
        counts = [self.fleet.count_stored_readings(spot.sensor, [spot.window]) for spot in visits]
        return figures | {
            "visits": len(visits),
            "fetched": sum(map(bool, counts)),
            **self.fleet.delivery(windows, results).counts(list(results)),
        }

    def _refit(self, report: ReportProgress) -> Figures:
        """Fit again, as `fit --rollout` does, and let the boards run on, to take any offer."""
        query = StoreQuery(self._db)
        refit, comparison = fit_folder_unless_worse(self._folder, query, FitOptions(), report)
        if isinstance(refit, SavedFit):  # it is no worse than the current model
            _offer(refit)
        errors = comparison.errors if comparison else None
        windows = self.plan.later[1:]
        results, figures = self._run_boards(windows, report, "Running on after the refit")
        return figures | {
            "rolled_out": isinstance(refit, SavedFit),
            "wrong_current": errors.current if errors else None,
            "wrong_new": errors.new if errors else None,
            "switched": self._count_switched(results),
            **self.fleet.delivery(windows, results).counts(list(results)),
        }

    # The boards.

    def _run_boards(
        self, windows: list[int], report: ReportProgress, label: str
    ) -> tuple[Results, Figures]:
        """Run the boards on from where they were. Return their results, and the common figures."""
        results = self.plan.playback.run(self.fleet, windows, report, label)
        self.fleet.carry_on(results)
        return results, {"windows": windows, **self.fleet.fault_counts(results)}

    def _count_switched(self, results: Results) -> int:
        """Count the boards that run the tables that they were last offered."""
        ids, offers = self.plan.deployment.sites.ids, read_offers(self._folder).sensors
        return sum(run["tables"] == offers[ids[sensor]].tables for sensor, run in results.items())

    # The true values.

    def _logged_spots(self, sensor: int, windows: Sequence[int]) -> list[_Spot]:
        """Return all the truths at a sensor's site in the active hours of these windows."""
        series = self.plan.playback.logs.series_by_sensor[sensor]
        window, share = self.plan.deployment.config.window.locate(series.truth_time)
        is_wanted = np.isin(window, windows) & ~np.isnan(share)
        columns = (
            column[is_wanted].tolist() for column in (window, series.truth_time, series.truth)
        )
        return [_Spot(sensor, *row) for row in zip(*columns, strict=True)]

    def _one_spot_at_each_site(self, windows: Sequence[int]) -> list[_Spot]:
        """Return a truth from a random moment at each site but the instrument's.

        The moment is in a window in which the sensor has readings. A site with none is left out.
        """
        has_readings = self.plan.playback.has_readings(windows)
        chosen = []
        for sensor in self.plan.playback.sensors:
            spots = self._logged_spots(
                sensor, np.compress(has_readings[:, sensor], windows).tolist()
            )
            if spots and sensor != self.plan.instrument:
                chosen.append(spots[self._rng.integers(len(spots))])
        return chosen

    def _post(self, spots: Sequence[_Spot]) -> int:
        """Post the spots as references with a time, and return how many the service took."""
        ids, schedule = self.plan.deployment.sites.ids, self.plan.deployment.config.window
        references = [
            {"sensor": ids[spot.sensor], "time": schedule.time_text(spot.time), "value": spot.value}
            for spot in spots
        ]
        refusals = self.fleet.client.post("references", references)["rejected"]
        if refusals:
            message = f"the service refused {len(refusals):,} true values: {refusals[0]['reason']}."
            warnings.warn(message, Notice, stacklevel=1)
        return len(references) - len(refusals)

    # The maps.

    def _score_maps(self, windows: Sequence[int]) -> Figures:
        """Return the maps' share of wrong states at the sites, apart from the instrument's.

        "wrong_guessing" is the share for always guessing the commoner state.
        """
        states, threshold = self._states_at_sites(windows)
        truths = self.plan.playback.truths(windows)
        truths[:, self.plan.instrument] = np.nan
        in_state_1 = share_wrong(np.where(np.isnan(states), np.nan, 0), truths, threshold)
        return {
            "wrong_states": share_wrong(states, truths, threshold),
            "wrong_guessing": None if in_state_1 is None else min(in_state_1, 1 - in_state_1),
        }

    def _states_at_sites(self, windows: Sequence[int]) -> tuple[Array, float]:
        """Return the maps' states as (windows, sensors), and the threshold that defines them.

        A window that has no map is all NaN.
        """
        deployment = load(self._folder)
        states = np.full((len(windows), len(deployment.sites.ids)), np.nan)
        with open_for_intake(deployment, self._db) as store:
            for row, window in enumerate(windows):
                with suppress(NoDecisions):
                    fused = fuse_window(store, deployment, window)
                    states[row] = fused.at(deployment.sites.xy).state
        return states, deployment.config.field.threshold


def _offer(saved: SavedFit) -> None:
    """Offer a fit's tables to the boards that have not been offered them yet."""
    if sensors := saved.sensors_to_offer():
        roll_out(saved.deployment, saved.manifest, sensors)


@contextmanager
def open_life(
    deployment: Deployment,
    options: FleetOptions,
    pilot: int | None,
    season: int | None,
    logs: Logs | None,
) -> Iterator[Life]:
    """Yield a rehearsal in a scratch copy of the deployment, on the logs or on made-up weather.

    `pilot` and `season` count windows, and None takes the default.
    """
    rng, _ = options.generators()
    pilot = pilot or PILOT_WINDOWS
    if logs:
        planning = plan_on_logs(deployment, pilot, season, logs)
    else:
        planning = plan_on_weather(deployment, pilot, season, rng)
    with planning as plan:
        db = str(plan.deployment.folder / "scratch.db")
        with scratch_service(plan.deployment.folder, db=db) as url:
            fleet = Fleet(plan.deployment, url, options)
            fleet.spare(plan.instrument)  # whose board a user would replace on the first day
            yield Life(plan, fleet, db, rng)
