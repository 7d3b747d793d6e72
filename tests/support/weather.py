"""A made-up network that behaves as real ones do, written without any of Fieldbit's own models.

Damp has a lasting part at each site, and a shared, a spatial and a local one each day. A damp day
has a small swing of temperature, but that too has errors of all those kinds.
"""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from tests.support.commands import run_command
from tests.support.deployments import write_deployment

COLUMNS = "--value", "temperature", "--truth", "damp"
UNFITTED = 'format = 1\n\n[window]\nstart = 2025-01-01T00:00:00Z\nperiod = "1d"\n'


class Weather:
    """`damp` is (stations, days), and `readings` has a last axis of 24 hours."""

    def __init__(self, stations=12, days=120, seed=0, skew=0.0, gaps=0.0):
        rng = np.random.default_rng(seed)
        self.ids = np.array([f"s{i}" for i in range(stations)])
        self.xy = rng.uniform(0, 10, (stations, 2)).round(2)
        root = np.linalg.cholesky(np.exp(-cdist(self.xy, self.xy) / 4) + 1e-9 * np.eye(stations))

        def field(count, shared, spatial, local):
            white = rng.standard_normal((2, stations, count))
            return (
                shared * rng.standard_normal(count) + spatial * root @ white[0] + local * white[1]
            )

        z = field(1, 0, 0.4, 0.3) + field(days, 0.6, 0.55, 0.25)
        self.damp = 60 + 10 * (np.expm1(skew * z) / skew if skew else z)
        seen = z + field(1, 0, 0.1, 0.2) + field(days, 0.4, 0.25, 0.2)
        swing = 4 * np.exp(-0.35 * seen)[..., None] * -np.cos(2 * np.pi * (np.arange(24) - 3) / 24)
        level = 15 + field(days, 3, 0.5, 0.2)[..., None]
        self.readings = level + swing + rng.normal(0, 0.2, swing.shape)
        self.readings[rng.random(z.shape) < gaps] = np.nan
        self.readings[rng.random(swing.shape) < gaps / 3] = np.nan

    def write_unfitted(self, folder, stations=slice(None)):
        rows = [f"{name},{x},{y}\n" for name, (x, y) in zip(self.ids, self.xy, strict=True)]
        return write_deployment(folder, UNFITTED, "id,x,y\n" + "".join(rows[stations]))

    def logs(self, days=slice(None), truth_at=slice(None)):
        damp = np.full(self.damp.shape, np.nan)
        damp[truth_at] = self.damp[truth_at]
        hours = np.arange(self.readings[0].size).reshape(-1, 24)[days].ravel()
        times = pd.to_datetime(hours, unit="h", origin="2025-01-01").strftime("%Y-%m-%dT%H:%MZ")
        columns = {
            "station": np.repeat(self.ids, len(hours)),
            "time": np.tile(times, len(self.ids)),
            "temperature": self.readings[:, days].ravel().round(2),
            "damp": np.repeat(damp[:, days], 24).round(3),
        }
        return pd.DataFrame(columns)

    def write_logs(self, path, days=slice(None), truth_at=slice(None)):
        self.logs(days, truth_at).to_csv(path, index=False)
        return path


NETWORK = Weather(stations=14, days=160, skew=0.5)
PILOT, LATER, THRESHOLD = slice(100), slice(100, None), 62


def fit_network(folder):
    """Twelve of its stations have a board, and every second one had the truth in the pilot."""
    NETWORK.write_unfitted(folder, slice(12))
    pilot = NETWORK.write_logs(folder / "pilot.csv", PILOT, truth_at=slice(None, None, 2))
    NETWORK.write_logs(folder / "later.csv", LATER)
    done = run_command(
        "fit", folder, pilot, *COLUMNS, "--threshold", THRESHOLD, "--test", "learned"
    )
    (folder / "said.txt").write_text(done.stdout + done.stderr, encoding="utf-8")
