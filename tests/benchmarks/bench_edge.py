"""Each detector's speed and memory beside the paper's literal form, on Experiment 1's signals."""

import shutil
from pathlib import Path

import numpy as np

from fieldbit.deployment.examples import write_example
from fieldbit_codegen.calibration.selection import Simulator, best_form
from fieldbit_codegen.config.load import read_config
from fieldbit_codegen.offline.laplace import approximate
from fieldbit_codegen.offline.learned import tables_of
from fieldbit_codegen.offline.summaries import summarise
from fieldbit_codegen.offline.training import RidgeTrainer
from fieldbit_codegen.output.module import render
from tests.benchmarks.report import show
from tests.support.runtimes import run_script

# The detectors take turns, and each keeps its best round.
TIMING = """
import gc, json, time
import fieldbit_edge, literal
def windows(name):
    values = literal.read(name)
    return [list(values[k : k + 50]) for k in range(0, len(values), 50)]
point, integral = windows("point"), windows("integral")
detectors = {name: fieldbit_edge.load(__import__("tables_" + name)).statistic for name in DETECTORS}
detectors["literal wgplrt"] = getattr(literal, "wgplrt" + SUFFIX)(50)
detectors["literal nlrt"] = getattr(literal, "nlrt" + SUFFIX)(50)
times = {}
for _ in range(7):
    for name, statistic in detectors.items():
        batch = integral[::20] if name == "literal nlrt" else integral if name == "nlrt" else point
        gc.collect()
        start, count = time.ticks_us(), 0
        while time.ticks_diff(time.ticks_us(), start) < 40000:
            for readings in batch:
                statistic(readings)
            count += len(batch)
        times[name] = min(times.get(name, 1e9), time.ticks_diff(time.ticks_us(), start) / count)
print(json.dumps(times))
"""
DECIDE_ONCE = """
import fieldbit_edge
print(fieldbit_edge.load(__import__("tables_%s")).decide([i %% 7 / 5 for i in range(50)]))
"""
LITERAL_DECIDE_ONCE = "import literal\nprint(literal.%s(50)([i %% 7 / 5 for i in range(50)]))"
# For each runtime: a detector, a literal form, and how many times faster the detector must be.
TARGETS = {
    "unix": [
        ("wgplrt", "wgplrt", 5),
        ("nlrt", "nlrt", 10),
        ("copula", "wgplrt", 4),
        ("copula", "nlrt", 50),
    ],
    "ulab": [("wgplrt", "wgplrt", 1), ("nlrt", "nlrt", 10), ("copula", "wgplrt", 1)],
}


def smallest_heap(source, folder):
    """Return the least heap, in KB, in which the Unix port compiles and runs `source`."""
    low, high = 8, 2048
    while high - low > 1:
        middle = (low + high) // 2
        try:
            run_script("unix", source, folder, f"{middle}k")
            high = middle
        except AssertionError:
            low = middle
    return high


def train_learned(simulator):
    """Return the learned detector's tables, trained with the state as the truth."""
    readings = np.concatenate([windows[:2000] for windows in simulator.holdout])
    trainer = RidgeTrainer(readings, simulator.profile, simulator.profile.samples)
    weights = trainer.fit(np.repeat([-1.0, 1.0], 2000), np.arange(4000) % 5).weights
    return tables_of(weights, simulator.profile)


def run(scratch):
    write_example(scratch / "paper", "paper")
    config = read_config(scratch / "paper")
    board = scratch / "board"
    board.mkdir()
    shutil.copy(Path(__file__).with_name("literal.py"), board)

    def save(name, values):
        """Write the values to the board as float32, and return their size in bytes."""
        (board / name).write_bytes(np.asarray(values, "<f4").tobytes())
        return 4 * np.size(values)

    simulators = {name: Simulator(config.signal, p) for name, p in config.profiles.items()}
    for name, simulator in simulators.items():
        save(name, [windows[:100] for windows in simulator.tuning])
    dense_bytes = cloud_bytes = 0
    for state, hypothesis in enumerate(config.signal.hypotheses):
        gaussian = approximate(hypothesis, config.profiles["point"])
        dense_bytes += save(f"mode{state}", gaussian.mode)
        dense_bytes += save(f"precision{state}", gaussian.precision)
        examples = simulators["integral"].examples(10_000)[state]
        cloud_bytes += save(f"cloud{state}", summarise(examples, (1, 2, 3, 4)))
    for detector, size in (("wgplrt", dense_bytes), ("nlrt", cloud_bytes)):
        show(f"literal {detector}: tables", size, "bytes")
        heap = smallest_heap(LITERAL_DECIDE_ONCE % detector, board)
        show(f"literal {detector}: peak heap", heap, "KB")
    detectors = {"copula": ("point", 1024), "wgplrt": ("point", 3072), "nlrt": ("integral", 16384)}
    detectors["learned"] = "point", 8192
    for detector, (profile, limit) in detectors.items():
        simulator = simulators[profile]
        if detector == "learned":
            tables = train_learned(simulator)
        else:
            tables = best_form(detector, simulator).tables
        (board / f"tables_{detector}.py").write_text(render(tables.constants()))
        show(f"{detector}: tables ({tables.form})", tables.size, "bytes", most=limit)
        heap = smallest_heap(DECIDE_ONCE % detector, board)
        show(f"{detector}: peak heap, compiling from source", heap, "KB", most=64)

    for runtime, targets in TARGETS.items():
        suffix = "_ulab" if runtime == "ulab" else ""
        times = run_script(
            runtime, f"DETECTORS, SUFFIX = {list(detectors)}, {suffix!r}{TIMING}", board, "2m"
        )
        for name, microseconds in sorted(times.items()):
            show(f"{runtime}: {name}", microseconds, "µs")
        for detector, baseline, least in targets:
            ratio = times[f"literal {baseline}"] / times[detector]
            show(f"{runtime}: {detector} against literal {baseline}", ratio, "times", least=least)
        ratio = times["copula"] / times["learned"]
        show(f"{runtime}: learned against copula", ratio, "times", least=1)
