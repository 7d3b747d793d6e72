"""Fits a known deployment's simulated logs, and scores both deployments on fresh windows."""

import numpy as np

import fieldbit_edge
from fieldbit.deployment.folder import load
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.fusion.sblue import Fusion
from fieldbit.logs.series import LogQuery
from fieldbit.pilot.fit_folder import fit_without_saving
from fieldbit.pilot.fitting.inputs import FitOptions
from fieldbit.pilot.fitting.output.toml_writer import save_fit
from fieldbit.planning.simulated_fields import SimulatedFields
from fieldbit_codegen.build import ensure_built
from fieldbit_codegen.common.progress import ignore_progress
from fieldbit_codegen.model.signal import simulate_states
from tests.support.logs import simulated_logs
from tests.support.models import write_model, write_unfitted


def recover(scratch, name, kinds, windows=60, seed=1):
    """(wrong bits, map error) of the true deployment and of the fitted one, and the fitted one."""
    known = load(write_model(scratch / "known", name, kinds))
    simulated_logs(known, range(windows), seed).to_csv(scratch / "logs.csv", index=False)
    folder = write_unfitted(scratch / "fitted", known.folder)
    query = LogQuery([scratch / "logs.csv"], "reading", "damp")
    options = FitOptions(threshold=known.config.field.threshold)
    fit = fit_without_saving(folder, query, options, ignore_progress).fit
    save_fit(folder, fit)
    fitted = load(folder)

    rng = np.random.default_rng(seed + 100)
    tables = SensorTables(known, ensure_built(known.folder, known.config))
    world = SimulatedFields(known, tables.channels(), rng)
    truth = world.draw(300)
    states = truth.at_sites >= world.field.threshold
    readings = np.empty((*states.shape, 48))
    for kind, profile in known.config.profiles.items():
        chosen = known.sites.positions_with_profile(kind)
        values = simulate_states(known.config.signal, profile, states[:, chosen], rng)
        readings[:, chosen] = profile.to_readings(values)

    def score(deployment):
        tables = SensorTables(deployment, ensure_built(deployment.folder, deployment.config))
        boards = [fieldbit_edge.load(tables.of_sensor(i)) for i in range(len(known.sites.ids))]
        bits = np.array(
            [
                [b.decide(r) for b, r in zip(boards, rows, strict=True)]
                for rows in readings.tolist()
            ],
            float,
        )
        predictor = Fusion(tables.channels()).at(world.cells)
        errors = [
            world.score(predictor.estimate(b).state, t)[0]
            for b, t in zip(bits, truth.on_grid, strict=True)
        ]
        return np.array([np.mean(bits != states), np.mean(errors)])

    return score(known), score(fitted), fitted
