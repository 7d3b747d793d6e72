"""`fieldbit evaluate`: S-BLUE beside the oracle and KNN, on simulated fields."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

import fieldbit_edge
from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.rates import sensor_rates
from fieldbit.fusion.sblue import MOST_EXACT, SBlue
from fieldbit.planning.simulated_fields import SCORES, SimulatedFields, mean_and_error
from fieldbit_codegen.build import Report, load_tables
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.signal import simulate_states
from fieldbit_codegen.output.manifest import Manifest

# From a window's bits and the true field at the sites, to each cell's state.
Method = Callable[[Array, Array], np.ndarray]


@dataclass
class Evaluation:
    fields: SimulatedFields
    summary: dict[str, Any] = field(default_factory=dict)
    example: dict[str, np.ndarray] = field(default_factory=dict)  # the first run, for a picture


def _oracle(fields: SimulatedFields) -> Method:
    """Gaussian process regression on the field itself, which no sensor can see."""
    model, xy = fields.field, fields.sites.xy
    covariance = model.covariance(xy, xy) + 1e-8 * model.variance * np.eye(len(xy))
    weights = linalg.cho_solve(linalg.cho_factor(covariance), model.covariance(xy, fields.cells))
    at_sites, at_cells = model.mean_at(xy), model.mean_at(fields.cells)
    return lambda _, latent: at_cells + (latent - at_sites) @ weights >= model.threshold


def _knn(fields: SimulatedFields, k: int) -> Method:
    """The majority of the k nearest sensors. The nearest breaks a tie."""
    tree = KDTree(fields.field.embed(fields.sites.xy))
    nearest = tree.query(fields.field.embed(fields.cells), np.arange(1, k + 1))[1]
    votes = np.r_[1.5, np.ones(k - 1)]
    return lambda bits, _: np.nan_to_num(bits - 0.5)[nearest] @ votes > 0


def _sblue(
    fields: SimulatedFields, manifest: Manifest, chosen: np.ndarray
) -> tuple[Method, Callable]:
    p01, p11 = sensor_rates(fields.sites, manifest)
    predictor = SBlue(fields.field, fields.sites.xy[chosen], p01[chosen], p11[chosen]).at(
        fields.cells
    )
    predictor.estimate(np.zeros(len(chosen)))  # the offline phase
    return lambda bits, _: predictor.estimate(bits[chosen]).state, predictor.estimate


def _bit_source(
    deployment: Deployment, manifest: Manifest, rng: np.random.Generator
) -> Callable[[np.ndarray], Array]:
    """From states, (runs, sensors), to the bits that the boards' own code decides."""
    config = deployment.config
    detectors = {
        name: fieldbit_edge.load(load_tables(deployment.folder, name)) for name in config.profiles
    }

    def decide(states: np.ndarray) -> Array:
        bits = np.empty(states.shape)
        for name, profile in config.profiles.items():
            chosen, built = deployment.sites.of_profile(name), manifest.profiles[name]
            own = states[:, chosen]
            if built.rates == "measured":  # simulated windows would flatter the boards
                bits[:, chosen] = rng.random(own.shape) < np.where(own, built.p11, built.p01)
                continue
            readings = profile.to_readings(
                simulate_states(config.signal, profile, own.ravel(), rng)
            )
            decided = [detectors[name].decide(row) for row in readings.tolist()]
            bits[:, chosen] = np.array(decided, dtype=float).reshape(own.shape)
        return bits

    return decide


def evaluate(
    deployment: Deployment, manifest: Manifest, runs: int, seed: int, k: int, report: Report
) -> Evaluation:
    rng = np.random.default_rng(seed)
    fields, sites = SimulatedFields(deployment, rng), deployment.sites
    count, k = len(sites.ids), min(k, len(sites.ids))
    offline: dict[str, float] = {}

    def timed(name: str, make: Callable[..., Any], *args: Any) -> Any:
        start = time.perf_counter()
        made = make(fields, *args)
        offline[name] = time.perf_counter() - start
        return made

    methods: dict[str, Method] = {}
    if count <= MOST_EXACT:
        methods["oracle"] = timed("oracle", _oracle)
    methods["sblue"], estimate = timed("sblue", _sblue, manifest, np.arange(count))
    for name in sorted(set(sites.profiles)) if len(set(sites.profiles)) > 1 else ():
        methods[f"sblue:{name}"], _ = timed(
            f"sblue:{name}", _sblue, manifest, sites.of_profile(name)
        )
    methods["knn"] = timed("knn", _knn, k)

    decide, result = _bit_source(deployment, manifest, rng), Evaluation(fields)
    scores: dict[str, list[Array]] = {name: [] for name in methods}
    online = dict.fromkeys(methods, 0.0)
    risks, wrong = [], []
    step = max(1, 10_000 // count)
    for done in range(0, runs, step):
        report("Simulating fields", done / runs)
        truth = fields.draw(min(step, runs - done))
        states = truth.at_sites >= fields.field.threshold
        for bits, state, at_sites, latent in zip(
            decide(states), states, truth.at_sites, truth.on_grid, strict=True
        ):
            for name, method in methods.items():
                start = time.perf_counter()
                said = method(bits, at_sites)
                online[name] += time.perf_counter() - start
                scores[name].append(fields.score(said, latent))
            fused = estimate(bits)
            risks.append(
                [v[fields.scored].mean() for v in (fused.risk, (fused.latent - latent) ** 2)]
            )
            wrong.append(np.mean(bits == ~state))
            result.example = result.example or {
                "latent": latent,
                "bits": bits,
                "state": fused.state,
                "probability": fused.probability,
            }

    def summarised(name: str, values: Array) -> dict[str, float | None]:
        return dict(zip((name, f"{name}_se"), mean_and_error(values), strict=True))

    stated, actual = np.array(risks).T
    result.summary = {"runs": runs, "seed": seed, "k": k, "methods": {}}
    for name, rows in scores.items():
        entry = result.summary["methods"].setdefault(name, {})
        for score, values in zip(SCORES, np.array(rows).T, strict=True):
            entry |= summarised(score, values)
        entry |= {"offline_seconds": offline[name], "online_seconds": online[name] / runs}
    result.summary["risk"] = {"stated": float(stated.mean())} | summarised("actual", actual)
    result.summary |= summarised("wrong_bits", np.array(wrong))
    return result


def draw_example(evaluation: Evaluation, title: str) -> Any:
    from fieldbit.maps import drawing

    fields, example = evaluation.fields, evaluation.example
    figure, axes = drawing.map_panels(3, fields.grid, fields.field.coordinates)
    layers = (
        (example["latent"] >= fields.field.threshold, "True state", drawing.STATE),
        (example["state"], "S-BLUE's state", drawing.STATE),
        (example["probability"], "S-BLUE's probability of state 1", drawing.PROBABILITY),
    )
    for panel, layer in zip(axes, layers, strict=True):
        drawing.draw_layer(panel, fields.grid, fields.field.coordinates, *layer)
        drawing.draw_sensors(panel, fields.sites.xy, example["bits"])
    drawing.add_heading(figure, f"{title}: one simulated field and its reconstruction")
    return figure
