"""Signals with other warps and kernels than the paper's, and a deployment around each."""

import re

import numpy as np

from tests.support.deployments import write_deployment


def _signal(kernel0, length0, warp0, kernel1, length1, warp1):
    return "".join(
        f'[signal.h{state}]\nkernel = {{ type = "{kernel}", length = {length} }}\nwarp = '
        f"{{ {warp} }}\n\n"
        for state, (kernel, length, warp) in enumerate(
            [(kernel0, length0, warp0), (kernel1, length1, warp1)]
        )
    )


_TUKEY = 'type = "tukey_gh", g = 0.1, h = 0.4, loc = 1'
# Each is the signal, the noise, and further settings of its profiles.
MODELS = {
    "experiment": (_signal("matern12", 1, _TUKEY, "matern52", 1, _TUKEY), 0.316, ""),
    "lognormal": (
        _signal(
            "matern32",
            0.8,
            'type = "lognorm", s = 0.5',
            "matern32",
            1.6,
            'type = "lognorm", s = 0.6, scale = 1.2',
        ),
        0.1,
        "",
    ),
    "pressure": (
        _signal(
            *("squared_exponential", 0.6, 'type = "norm", loc = 101325, scale = 40'),
            *("matern52", 0.9, 'type = "t", df = 6, loc = 101300, scale = 40'),
        ),
        8,
        "",
    ),
    "bounded": (
        _signal(
            "matern12",
            1.5,
            'type = "beta", a = 2, b = 5, scale = 100',
            "matern12",
            1.5,
            'type = "beta", a = 3, b = 4, scale = 100',
        ),
        2,
        "",
    ),
    "flipped": (
        _signal(
            "matern52",
            1,
            'type = "gamma", a = 20, scale = 0.45',
            "matern52",
            1.1,
            'type = "gamma", a = 16, scale = 0.66',
        ),
        0.1,
        "gain = -1\noffset = 10\nbaseline = "
        f"{(25 + 3 * np.sin(np.arange(48) / 48 * 2 * np.pi)).round(2).tolist()}\n",
    ),
}
_FIELD = """\
format = 1
name = "known"

[field]
mean = 60.0
threshold = 60.5
kernel = { type = "matern52", length = 2.5, std = 4 }
shared_std = 2
local_std = 1
grid = { x = [0, 10], y = [0, 10], nx = 20, ny = 20 }

[window]
start = 2025-01-01T00:00:00Z
period = "1d"

"""


def write_model(folder, name, kinds=("point",), sensors=24):
    signal, noise, settings = MODELS[name]
    profiles = "".join(
        f'[profiles.{kind}]\nkind = "{kind}"\nsamples = 48\nduration = 20\nnoise_std = '
        f"{noise}\n{settings}\n"
        for kind in kinds
    )
    xy = np.random.default_rng(3).uniform(0, 10, (sensors, 2)).round(2)
    rows = [f"s{i},{x},{y},{kinds[i % len(kinds)]}\n" for i, (x, y) in enumerate(xy)]
    return write_deployment(folder, _FIELD + signal + profiles, "id,x,y,profile\n" + "".join(rows))


def write_unfitted(folder, known):
    """The sensors and the schedule of a known deployment, and nothing else of it."""
    window = re.search(r"\[window\].*?\n\n", (known / "deployment.toml").read_text(), re.S)[0]
    return write_deployment(folder, "format = 1\n" + window, (known / "sensors.csv").read_text())
