"""Local S-BLUE on large fleets at Experiment 1's density, and beside the exact form."""

import sys
import time
from itertools import islice

import numpy as np

from fieldbit import FieldModel, Kernel, SBlue
from fieldbit.fusion.sblue import Fusion
from fieldbit_codegen.model.draws import draw_fields
from fieldbit_codegen.model.field import Grid
from tests.benchmarks.report import measure_process, show
from tests.support.site_effects import boards, field_with_site_effects

WITH_SITE_EFFECTS = "site effects"  # in place of a shared_std: a pilot of 50 sites, and references


def fleet(sensors, cells, shared_std):
    side, n = (sensors / 2.5) ** 0.5, round(cells**0.5)
    field = FieldModel(kernel=Kernel(type="squared_exponential", length=0.5), shared_std=shared_std)
    rng = np.random.default_rng(sensors)
    grid = Grid(x=(0, side), y=(0, side), nx=n, ny=n)
    return field, rng.uniform(0, side, (sensors, 2)), grid.points(), rng


def run(scratch):
    for case in ("0", "1", WITH_SITE_EFFECTS):
        # The small fleet takes about a second, which varies by half from one run to the next.
        runs = {10_000: [], 100_000: []}
        for sensors in (10_000, 10_000, 100_000) * 3:
            _, memory, output = measure_process([sys.executable, "-m", __name__, sensors, case])
            runs[sensors].append(float(output))
        seconds = {sensors: np.median(times) for sensors, times in runs.items()}
        label = "shared, 100 references" if case == WITH_SITE_EFFECTS else f"shared_std {case}"
        label += ": 100,000 sensors, a million cells"
        show(f"{label}, time", seconds[100_000], "s", most=60)
        show(f"{label}, memory", memory, "GB", most=4)
        show(f"{label}, against a tenth", seconds[100_000] / seconds[10_000], "times", most=12)

    for shared_std in (0.0, 1.0):
        field, sites, cells, rng = fleet(2000, 3600, shared_std)
        forms = [SBlue(field, sites, 0.1, 0.85, form).at(cells) for form in ("exact", "local")]
        errors = []
        for latent in islice(draw_fields(field, np.r_[sites, cells], rng), 100):
            bits = rng.random(2000) < np.where(latent[:2000] >= 0, 0.85, 0.1)
            errors.append([np.mean(f.estimate(bits).state != (latent[2000:] >= 0)) for f in forms])
        exact, local = np.mean(errors, axis=0)
        label = f"shared_std {shared_std:g}: 2,000 sensors, wrong cells"
        show(f"{label}, exact", exact)
        show(f"{label}, |local − exact|", abs(local - exact), most=0.002)


def fuse_once(count, case):
    """Seconds, for a fleet that is new to the process."""
    field, sites, cells, rng = fleet(
        count, 10 * count, 0 if case == WITH_SITE_EFFECTS else float(case)
    )
    bits, start = rng.integers(0, 2, count), time.perf_counter()
    if case == WITH_SITE_EFFECTS:
        field = field_with_site_effects(side=sites.max(), length=0.5, sites=50)
        fusion = Fusion(boards(field, sites).with_references(sites[:100]))
        fusion.at(cells).estimate(bits, rng.normal(50, 10, 100))
    else:
        SBlue(field, sites, 0.1, 0.85).estimate(bits, cells)
    return time.perf_counter() - start


if __name__ == "__main__":
    print(fuse_once(int(sys.argv[1]), sys.argv[2]))
