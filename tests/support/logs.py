"""Pilots' logs: simulated ones of a known deployment, and Singapore's real ones."""

from itertools import islice

import numpy as np
import pandas as pd

from fieldbit_codegen.model.draws import draw_fields
from fieldbit_codegen.model.signal import simulate_states
from tests.support.needs import shared_data

COLUMNS = "--value", "reading", "--truth", "damp"


def simulated_logs(deployment, windows, seed):
    """A long table with the columns time, station, reading and damp (the field itself)."""
    config, sites = deployment.config, deployment.sites
    rng = np.random.default_rng(seed)
    latent = np.array(list(islice(draw_fields(config.field, sites.xy, rng), len(windows))))
    frames = []
    for name, profile in config.profiles.items():
        chosen = sites.positions_with_profile(name)
        states = config.field.threshold <= latent[:, chosen].T
        readings = profile.to_readings(simulate_states(config.signal, profile, states, rng))
        times = np.concatenate([config.window.slot_starts(w, profile.samples) for w in windows])
        stamps = pd.to_datetime(times.round(), unit="s").strftime("%Y-%m-%dT%H:%M:%SZ")
        frames += [
            pd.DataFrame(
                {
                    "time": stamps,
                    "station": sites.ids[sensor],
                    "reading": own.ravel().round(4),
                    "damp": np.repeat(latent[:, sensor], profile.samples).round(4),
                }
            )
            for sensor, own in zip(chosen, readings, strict=True)
        ]
    return pd.concat(frames)


def season(year):
    """The arguments that name Singapore's records of June to September."""
    since, until = {2012: ("2012-06-03", "2012-09-30"), 2013: ("2013-06-02", "2013-09-29")}[year]
    files = sorted(shared_data("nea").glob("*.csv"))
    return *files, "--value", "Temperature", "--truth", "RH", "--from", since, "--to", until
