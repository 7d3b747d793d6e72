"""Fits a known deployment's simulated logs, and scores both deployments on fresh windows."""

import numpy as np

import fieldbit_edge
from fieldbit import SBlue
from fieldbit.deployment.folder import load
from fieldbit.deployment.rates import sensor_rates
from fieldbit.logs.cutting import LogQuery
from fieldbit.pilot.fitting.document import save
from fieldbit.pilot.fitting.fit import fit
from fieldbit.pilot.fitting.givens import Wishes
from fieldbit.planning.simulated_fields import SimulatedFields
from fieldbit_codegen.build import ensure_built, load_tables, silently
from fieldbit_codegen.model.signal import simulate_states
from tests.support.logs import simulated_logs
from tests.support.models import write_model, write_unfitted


def recover(scratch, name, kinds, windows=60, seed=1):
    """(wrong bits, map error) of the true deployment and of the fitted one, and the fitted one."""
    known = load(write_model(scratch / "known", name, kinds))
    simulated_logs(known, range(windows), seed).to_csv(scratch / "logs.csv", index=False)
    folder = write_unfitted(scratch / "fitted", known.folder)
    query = LogQuery([scratch / "logs.csv"], "reading", "damp")
    save(folder, fit(folder, query, Wishes(threshold=known.config.field.threshold), silently))
    fitted = load(folder)

    rng = np.random.default_rng(seed + 100)
    world = SimulatedFields(known, rng)
    truth = world.draw(300)
    states = truth.at_sites >= world.field.threshold
    readings = np.empty((*states.shape, 48))
    for kind, profile in known.config.profiles.items():
        chosen = known.sites.of_profile(kind)
        values = simulate_states(known.config.signal, profile, states[:, chosen], rng)
        readings[:, chosen] = profile.to_readings(values)

    def score(deployment):
        manifest = ensure_built(deployment.folder, deployment.config)
        tests = {kind: fieldbit_edge.load(load_tables(deployment.folder, kind)) for kind in kinds}
        boards = [tests[kind] for kind in known.sites.profiles]
        bits = np.array(
            [
                [b.decide(r) for b, r in zip(boards, rows, strict=True)]
                for rows in readings.tolist()
            ],
            float,
        )
        rates = sensor_rates(known.sites, manifest)
        predictor = SBlue(deployment.config.field, known.sites.xy, *rates).at(world.cells)
        errors = [
            world.score(predictor.estimate(b).state, t)[0]
            for b, t in zip(bits, truth.on_grid, strict=True)
        ]
        return np.array([np.mean(bits != states), np.mean(errors)])

    return score(known), score(fitted), fitted
