"""`fieldbit build` on the paper's experiment, and the whole demo, beside importing scipy."""

import sys

from fieldbit.deployment.examples import write_example
from tests.benchmarks.report import measure_process, show


def run(scratch):
    write_example(scratch / "paper", "paper")
    baseline, *_ = measure_process([sys.executable, "-c", "import scipy.stats"])
    show("importing scipy.stats", baseline, "s")
    seconds, memory, _ = measure_process(
        [sys.executable, "-m", "fieldbit", "build", scratch / "paper"]
    )
    show("build, time", seconds, "s", most=20)
    show("build, against that import", seconds / baseline, "times")
    show("build, memory", memory, "GB", most=1)
    seconds, *_ = measure_process([sys.executable, "-m", "fieldbit", "demo"], cwd=scratch)
    show("demo, time", seconds, "s", most=60)
    show("demo, against that import", seconds / baseline, "times")
