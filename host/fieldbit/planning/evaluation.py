"""`fieldbit evaluate`: S-BLUE beside the oracle and KNN, on simulated fields."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

import fieldbit_edge
from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sample_windows import SampleWindows
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.fusion.channels import Channels
from fieldbit.fusion.sblue import MOST_EXACT, Estimate
from fieldbit.planning.methods import Fused, Method, knn, oracle
from fieldbit.planning.simulated_fields import SCORES, SimulatedFields, Truth, mean_and_error
from fieldbit_codegen.build import ReportProgress
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.output.manifest import Manifest


@dataclass(frozen=True, eq=False)
class Run:
    """One simulated field, what the boards made of it, and what S-BLUE made of their bits."""

    at_sites: Array
    on_grid: Array
    bits: Array
    fused: Estimate


@dataclass(frozen=True, eq=False)
class Evaluation:
    fields: SimulatedFields
    summary: dict[str, Any]
    example: Run  # the first, for a picture


class _Contender:
    """A method, with its scores and times so far."""

    def __init__(self, make: Callable[..., Method], fields: SimulatedFields, *args: Any) -> None:
        start = time.perf_counter()
        self.method = make(fields, *args)
        self._offline_seconds = time.perf_counter() - start
        self._online_seconds = 0.0
        self._fields = fields
        self._scores: list[Array] = []

    def score(self, run: Run) -> None:
        start = time.perf_counter()
        states = self.method(run.bits, run.at_sites)
        self._online_seconds += time.perf_counter() - start
        self._scores.append(self._fields.score(states, run.on_grid))

    def summary(self) -> dict[str, float | None]:
        summary: dict[str, float | None] = {}
        for score, values in zip(SCORES, np.array(self._scores).T, strict=True):
            summary |= _summarised(score, values)
        summary["offline_seconds"] = self._offline_seconds
        summary["online_seconds"] = self._online_seconds / len(self._scores)
        return summary


class _Diagnostics:
    """How often the bits are wrong, and whether the risk that S-BLUE states is its actual error."""

    def __init__(self, fields: SimulatedFields) -> None:
        self._fields = fields
        self._stated_risk: list[float] = []
        self._squared_error: list[float] = []
        self._wrong_bits: list[float] = []

    def score(self, run: Run) -> None:
        scored, states = self._fields.scored, run.at_sites >= self._fields.field.threshold
        self._stated_risk.append(run.fused.risk[scored].mean())
        self._squared_error.append(((run.fused.latent - run.on_grid) ** 2)[scored].mean())
        self._wrong_bits.append(np.mean(run.bits == ~states))

    def summary(self) -> dict[str, Any]:
        stated = {"stated": float(np.mean(self._stated_risk))}
        actual = _summarised("actual", np.array(self._squared_error))
        return {"risk": stated | actual, **_summarised("wrong_bits", np.array(self._wrong_bits))}


def evaluate(
    deployment: Deployment,
    manifest: Manifest,
    runs: int,
    seed: int,
    k: int,
    report: ReportProgress,
    references: Sequence[str] = (),
) -> Evaluation:
    """`references` are the ids of sensors at which S-BLUE is also given the truth."""
    rng, tables = np.random.default_rng(seed), SensorTables(deployment, manifest)
    fields = SimulatedFields(deployment, tables.channels(), rng)
    k = min(k, len(deployment.sites.ids))
    contenders = _contenders(fields, k, deployment.sites.named(references, "--reference"))
    diagnostics, sblue = _Diagnostics(fields), cast(Fused, contenders["sblue"].method)
    decide = _bit_source(deployment, manifest, tables, fields.channels, rng)

    example = None
    for run in _simulate(fields, decide, sblue, runs, report):
        example = example or run
        diagnostics.score(run)
        for contender in contenders.values():
            contender.score(run)
    assert example, "there is at least one run"

    methods = {name: contender.summary() for name, contender in contenders.items()}
    summary = {"runs": runs, "seed": seed, "k": k, "methods": methods, **diagnostics.summary()}
    return Evaluation(fields, summary, example)


def _contenders(fields: SimulatedFields, k: int, references: np.ndarray) -> dict[str, _Contender]:
    sites, contenders = fields.sites, {}
    if len(sites.ids) <= MOST_EXACT:
        contenders["oracle"] = _Contender(oracle, fields)
    contenders["sblue"] = _Contender(Fused, fields, np.arange(len(sites.ids)), references)
    profiles = sorted(set(sites.profiles))
    if len(profiles) > 1:
        for name in profiles:
            chosen = sites.of_profile(name)
            contenders[f"sblue:{name}"] = _Contender(Fused, fields, chosen, references)
    contenders["knn"] = _Contender(knn, fields, k)
    return contenders


def _simulate(
    fields: SimulatedFields,
    decide: Callable[[Truth], Array],
    sblue: Fused,
    runs: int,
    report: ReportProgress,
) -> Iterator[Run]:
    at_once = max(1, 10_000 // len(fields.sites.ids))  # which bounds the readings in memory
    for done in range(0, runs, at_once):
        report("Simulating fields", done / runs)
        truth = fields.draw(min(at_once, runs - done))
        for row, bits in enumerate(decide(truth)):
            at_sites = truth.at_sites[row]
            yield Run(at_sites, truth.on_grid[row], bits, sblue.estimate(bits, at_sites))


def _summarised(name: str, values: Array) -> dict[str, float | None]:
    mean, error = mean_and_error(values)
    return {name: mean, f"{name}_se": error}


def _bit_source(
    deployment: Deployment,
    manifest: Manifest,
    tables: SensorTables,
    channels: Channels,
    rng: np.random.Generator,
) -> Callable[[Truth], Array]:
    """From simulated fields to bits, (runs, sensors): as measured, or by the boards' own code."""
    config = deployment.config
    detectors = {name: fieldbit_edge.load(own) for name, own in tables.of_profile.items()}

    def decide(truth: Truth) -> Array:
        states = truth.behind_bits >= channels.cut
        bits = np.empty(states.shape)
        for name in config.profiles:
            chosen, built = deployment.sites.of_profile(name), manifest.profiles[name]
            own = states[:, chosen]
            if built.rates == "measured":  # simulated windows would flatter the boards
                chance = np.where(own, channels.p11[chosen], channels.p01[chosen])
                bits[:, chosen] = rng.random(own.shape) < chance
                continue
            readings = SampleWindows(config, tables, name).in_states(own.ravel(), rng)
            decided = [detectors[name].decide(row) for row in readings.tolist()]
            bits[:, chosen] = np.array(decided, dtype=float).reshape(own.shape)
        return bits

    return decide
