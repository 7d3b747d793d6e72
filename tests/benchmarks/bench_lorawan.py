"""A virtual month on LoRaWAN, with 3 frames in 10 lost each way and an outage of three days."""

from dataclasses import replace

from fieldbit.simulation.network_server import busiest_day
from fieldbit_edge.virtual.board import VirtualBoard
from fieldbit_edge.virtual.board import run as run_job
from tests.benchmarks.report import show
from tests.support.deployments import SMALL, write_deployment
from tests.support.modems import LOSSY, bits_heard, prepare_job

SEEDS = range(100, 105)
# The period, the windows in a month, the radio, and the share of bits that must arrive.
CASES = (
    ("1d", 30, {}, 0.999),
    ("1h", 720, {}, 0.999),
    ("15m", 2880, {}, 0.999),
    ("5m", 8640, {}, 0.999),
    ("1h", 720, {"spreading_factor": 12}, None),
    ("1m", 43_200, {}, None),
)


def run(scratch):
    faults = replace(LOSSY, blackout=3 * 86400)
    for number, (period, windows, radio, least) in enumerate(CASES):
        folder = write_deployment(scratch / str(number), SMALL.replace('"1h"', f'"{period}"'))
        decided = arrived = wrong = airtime = downlinks = 0
        for seed in SEEDS[: 1 if windows > 10_000 else None]:
            job, tables, _ = prepare_job(
                folder, range(400, 400 + windows), faults, radio, seed=seed
            )
            result = run_job(VirtualBoard(job, tables))
            (uplinks, on_air, answers), queued = result["air"], dict(result["queued"])
            heard = bits_heard(uplinks)
            decided, arrived = decided + len(queued), arrived + len(heard.keys() & queued.keys())
            wrong += len(heard.items() - queued.items())
            times, lengths, _ = zip(*on_air, strict=True)
            airtime = max(airtime, busiest_day(times, lengths) / 1000)
            downlinks = max(downlinks, busiest_day(answers, [1] * len(answers)))
        name = f"{period}, {job['settings']['PACK']} to a frame"
        show(f"{name}: decided", decided, "bits")
        show(f"{name}: of those, arrived", arrived / decided, "", least=least)
        show(f"{name}: wrong", wrong, "", most=0)
        show(f"{name}: on the air, in the busiest day", airtime, "s", most=30)
        show(f"{name}: downlinks, in the busiest day", downlinks, "", most=10)
