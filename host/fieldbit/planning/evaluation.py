"""`fieldbit evaluate`: scores S-BLUE beside the oracle and KNN, on simulated fields.

The oracle is kriging of the true field at the sites, and KNN is a vote among the nearest sensors'
bits. A "run" is one simulated window. A map's "scores" are the four measures in SCORES: the share
of cells in the wrong state, F1, and the false- and true-positive rates. `fields` draws the true
field and scores maps against it. A sensor's "index" is its position in sensors.csv.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

import fieldbit_edge
from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sample_windows import SampleWindows
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.fusion.channels import Channels
from fieldbit.fusion.sblue import MAX_EXACT_CHANNELS, Estimate
from fieldbit.planning.methods import Fused, Method, knn, oracle
from fieldbit.planning.simulated_fields import (
    SCORES,
    SimulatedFields,
    Truth,
    mean_and_standard_error,
)
from fieldbit_codegen.common.progress import ReportProgress
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.output.manifest import Manifest

_MAX_BATCH_BITS = 10_000  # simulated at once, which bounds the readings in memory


@dataclass(frozen=True, eq=False)
class Run:
    """One simulated window: the truth, the boards' bits, and S-BLUE's estimate from them."""

    truth_at_sites: Array  # (sensors,)
    truth_on_grid: Array  # (cells,)
    bits: Array  # (sensors,), with NaN where a board abstains
    estimate: Estimate


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The result of `evaluate`."""

    fields: SimulatedFields
    summary: dict[str, Any]  # what `--json` prints
    example: Run  # the first run, for a picture


def evaluate(
    deployment: Deployment,
    manifest: Manifest,
    runs: int,
    seed: int,
    k: int,
    report: ReportProgress,
    references: Sequence[str] = (),
) -> Evaluation:
    """Simulate `runs` fields with the boards' bits, and score each method's maps of them.

    `k` is the number of neighbours for KNN. `references` are the ids of sensors at whose sites
    S-BLUE is also given the truth. The result also has the first run, as an example to draw.
    """
    rng = np.random.default_rng(seed)
    sensor_tables = SensorTables(deployment, manifest)
    fields = SimulatedFields(deployment, sensor_tables.channels(), rng)
    k = min(k, len(deployment.sites.ids))
    reference_sensors = deployment.sites.positions_of(references, "--reference")
    # A scorecard holds one method, and collects that method's scores. The diagnostics collect the
    # share of wrong bits, and S-BLUE's risk beside its actual error.
    scorecards = _make_scorecards(fields, k, reference_sensors)
    diagnostics = _Diagnostics(fields)
    sblue = cast(Fused, scorecards["sblue"].method)
    boards = _SimulatedBoards(deployment, manifest, sensor_tables, fields.channels, rng)

    first_run = None
    for run in _simulate_runs(fields, boards, sblue, runs, report):
        first_run = first_run or run
        diagnostics.record(run)
        for scorecard in scorecards.values():
            scorecard.record(run)
    assert first_run, "there is at least one run"

    methods = {name: scorecard.summary() for name, scorecard in scorecards.items()}
    summary = {"runs": runs, "seed": seed, "k": k, "methods": methods, **diagnostics.summary()}
    return Evaluation(fields, summary, first_run)


class _Scorecard:
    """One method of making a map, with its scores and times over the runs so far."""

    def __init__(self, fields: SimulatedFields, make_method: Callable[[], Method]) -> None:
        """Make the method. The time that this takes counts as the method's offline phase."""
        start = time.perf_counter()
        self.method = make_method()
        self._offline_seconds = time.perf_counter() - start
        self._total_online_seconds = 0.0
        self._fields = fields
        self._scores_by_run: list[Array] = []

    def record(self, run: Run) -> None:
        """Make the method's map of one run, and record its time and scores."""
        start = time.perf_counter()
        cell_states = self.method(run.bits, run.truth_at_sites)
        self._total_online_seconds += time.perf_counter() - start
        self._scores_by_run.append(self._fields.score(cell_states, run.truth_on_grid))

    def summary(self) -> dict[str, float | None]:
        """Return the method's scores, its offline time, and its mean online time for one run.

        Each score has a key for its mean, such as "f1", and one for its standard error, "f1_se".
        """
        summary: dict[str, float | None] = {}
        for score, values in zip(SCORES, np.array(self._scores_by_run).T, strict=True):
            summary |= _summarise(score, values)
        summary["offline_seconds"] = self._offline_seconds
        summary["online_seconds"] = self._total_online_seconds / len(self._scores_by_run)
        return summary


class _Diagnostics:
    """Tracks how often the bits are wrong, and whether S-BLUE's stated risk is its actual error."""

    def __init__(self, fields: SimulatedFields) -> None:
        self._fields = fields
        self._stated_risks: list[float] = []
        self._squared_errors: list[float] = []
        self._wrong_bit_shares: list[float] = []

    def record(self, run: Run) -> None:
        """Record one run's mean risk, mean squared error and share of wrong bits."""
        scored_cells = self._fields.scored_cells  # a mask of the cells that count in the scores
        squared_error = (run.estimate.latent - run.truth_on_grid) ** 2
        self._stated_risks.append(run.estimate.risk[scored_cells].mean())
        self._squared_errors.append(squared_error[scored_cells].mean())

        true_states = run.truth_at_sites >= self._fields.field.threshold
        # A bit is wrong if it is the opposite of the state. An abstention (NaN) equals neither.
        is_wrong = run.bits == ~true_states
        self._wrong_bit_shares.append(np.mean(is_wrong))

    def summary(self) -> dict[str, Any]:
        """Return the means over all runs, under the keys that `--json` prints.

        "risk" has "stated", "actual" and "actual_se". Beside it are "wrong_bits" and
        "wrong_bits_se". A key that ends in "_se" holds a standard error.
        """
        stated = {"stated": float(np.mean(self._stated_risks))}
        actual = _summarise("actual", np.array(self._squared_errors))
        wrong_bits = _summarise("wrong_bits", np.array(self._wrong_bit_shares))
        return {"risk": stated | actual, **wrong_bits}


class _SimulatedBoards:
    """Turns simulated fields into the bits that a deployment's boards would send."""

    def __init__(
        self,
        deployment: Deployment,
        manifest: Manifest,
        tables: SensorTables,
        channels: Channels,
        rng: np.random.Generator,
    ) -> None:
        self._deployment = deployment
        self._manifest = manifest
        self._tables = tables
        self._channels = channels
        self._rng = rng
        self._detectors = {
            profile: fieldbit_edge.load(profile_tables)
            for profile, profile_tables in tables.of_profile.items()
        }

    def bits(self, truth: Truth) -> Array:
        """Return the bits for these fields, (runs, sensors), with NaN where a board abstains.

        If a profile's error rates were measured on real windows, the bits are drawn at those rates.
        Simulated readings would make such boards look better than they are.
        """
        # Each sensor's channel compares a variable with a cut. The result is the state that the
        # board tries to detect, and the board's bit is that state with errors.
        states = truth.channel_variables >= self._channels.cut
        bits = np.empty(states.shape)
        for profile in self._deployment.config.profiles:
            sensors = self._deployment.sites.positions_with_profile(profile)
            if self._manifest.profiles[profile].rates == "measured":
                bits[:, sensors] = self._draw_at_error_rates(sensors, states[:, sensors])
            else:
                bits[:, sensors] = self._run_detector(profile, states[:, sensors])
        return bits

    def _draw_at_error_rates(self, sensors: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Draw a bit for each of the `states`, (runs, sensors), by the sensors' p01 and p11.

        `sensors` holds the index of the sensor of each column.
        """
        chance_of_1 = np.where(states, self._channels.p11[sensors], self._channels.p01[sensors])
        return self._rng.random(states.shape) < chance_of_1

    def _run_detector(self, profile: str, states: np.ndarray) -> Array:
        """Simulate a window of readings for each of the `states`, and return the detector's bits.

        The states and the bits are (runs, sensors). The detector is the code that a board runs.
        """
        sample_windows = SampleWindows(self._deployment.config, self._tables, profile)
        windows = sample_windows.in_states(states.ravel(), self._rng)
        bits = [self._detectors[profile].decide(readings) for readings in windows.tolist()]
        return np.array(bits, dtype=float).reshape(states.shape)


def _make_scorecards(
    fields: SimulatedFields, k: int, reference_sensors: np.ndarray
) -> dict[str, _Scorecard]:
    """Return an empty scorecard for each method that applies, under its key in the summary.

    The oracle is left out for a large fleet. If there are several profiles, S-BLUE is also scored
    with each profile's sensors alone. `k` is the number of neighbours for KNN, and
    `reference_sensors` are the indices of the sensors at whose sites S-BLUE is given the truth.
    """
    sites = fields.sites
    all_sensors = np.arange(len(sites.ids))
    # A scorecard makes its method itself, to time that work. `Fused` is the method for S-BLUE.
    makers: dict[str, Callable[[], Method]] = {}
    if len(sites.ids) <= MAX_EXACT_CHANNELS:
        makers["oracle"] = partial(oracle, fields)
    makers["sblue"] = partial(Fused, fields, all_sensors, reference_sensors)
    profiles = sorted(set(sites.profiles))
    if len(profiles) > 1:
        for profile in profiles:
            sensors = sites.positions_with_profile(profile)
            makers[f"sblue:{profile}"] = partial(Fused, fields, sensors, reference_sensors)
    makers["knn"] = partial(knn, fields, k)
    return {name: _Scorecard(fields, make_method) for name, make_method in makers.items()}


def _simulate_runs(
    fields: SimulatedFields,
    boards: _SimulatedBoards,
    sblue: Fused,
    runs: int,
    report: ReportProgress,
) -> Iterator[Run]:
    """Yield `runs` runs, each with its truth, its bits and S-BLUE's estimate.

    The runs are simulated a batch at a time, which bounds the memory that is used.
    """
    batch_size = max(1, _MAX_BATCH_BITS // len(fields.sites.ids))
    for runs_done in range(0, runs, batch_size):
        report("Simulating fields", runs_done / runs)
        truth = fields.draw(min(batch_size, runs - runs_done))
        for row, bits in enumerate(boards.bits(truth)):
            at_sites = truth.at_sites[row]
            yield Run(at_sites, truth.on_grid[row], bits, sblue.estimate(bits, at_sites))


def _summarise(name: str, values: Array) -> dict[str, float | None]:
    """Return the values' mean under the key `name`, and its standard error under `name_se`."""
    mean, standard_error = mean_and_standard_error(values)
    return {name: mean, f"{name}_se": standard_error}
