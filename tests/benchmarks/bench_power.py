"""A board's duty cycle beside one without --battery, and the wear of a Pico's flash."""

from fieldbit.flashing.battery import BOARD_NAMES
from tests.benchmarks.report import show
from tests.support.commands import run_command
from tests.support.deployments import write_deployment
from tests.support.duty import daily_duty
from tests.support.wear import years_of_flash

KINDS = {"point": (1, 0.1), "integral": (16, 0.5)}  # reads a slot, and the most awake, in %
# Periods and samples: the shortest windows that go to the ring in fours, threes, twos and alone;
# those just long enough to be saved; and long ones.
SCHEDULES = (30, 50), (30, 240), (31, 50), (46, 50), (91, 50), (110, 50), (135, 133), (3600, 360)


def erases_to_replay(period):
    """Return the length of a replay. Wear evens out slowly, most of all with short windows."""
    return 400_000 if period < 45 else 100_000


def run(scratch):
    folder, flashed = write_deployment(scratch / "small"), scratch / "board"
    run_command("flash", folder, "a", "--url", "http://127.0.0.1:1", "--out", flashed)
    for platform, board in BOARD_NAMES.items():
        plain = daily_duty(folder, platform, 1, battery=False).days()
        show(f"{board}, without --battery: 2,000 mAh last", plain, "days")
        for kind, (reads, most) in KINDS.items():
            for watchdog in (False, True):
                duty = daily_duty(folder, platform, reads, watchdog=watchdog)
                label = f"{board}, {kind}{', --watchdog' * watchdog}"
                show(f"{label}: awake", 100 * duty.shares["awake"], "%", most=most)
                show(f"{label}: radio on", 100 * duty.shares["radio"], "%", most=0.03)
                show(f"{label}: life, against no --battery", duty.days() / plain, "times")
    for period, samples in SCHEDULES:
        years = years_of_flash(folder, flashed, period, samples, 1, erases_to_replay(period))
        show(f"flash, {samples} samples each {period} s", years, "years", least=10)
    years = years_of_flash(folder, flashed, 30, 50, 1, erases_to_replay(30), has_detector=False)
    show("flash, 50 samples each 30 s, with no detector", years, "years", least=10)
