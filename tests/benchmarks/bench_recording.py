"""How many days of readings a board holds, and what keeping them costs its battery."""

from unittest import mock

from fieldbit.flashing import battery
from fieldbit_edge.firmware.ring import Ring
from fieldbit_edge.virtual.board import VirtualBoard
from fieldbit_edge.virtual.board import run as run_board
from tests.benchmarks.report import show
from tests.support.commands import run_command
from tests.support.deployments import write_deployment
from tests.support.duty import daily_duty, with_schedule


def least_days_held(folder):
    """Run a board for four years of daily windows, and return the least that its full ring held."""
    tables, settings = with_schedule(folder, 86400, 24, 1, battery=True)
    board = VirtualBoard(battery.steady_job(tables, settings, "rp2", 4 * 365), tables)
    remove, counts = board.files.remove, []

    def count_after_removing(name):
        remove(name)
        if name.startswith("ring."):
            counts.append(len(list(Ring(board.files, tables.SCHEDULE).records())))

    board.files.remove = count_after_removing
    run_board(board)
    return min(counts)


def run(scratch):
    folder = write_deployment(scratch / "small")
    run_command("build", folder)
    show("daily windows of 24 samples: readings held", least_days_held(folder), "days", least=60)
    for platform, board in battery.BOARD_NAMES.items():
        for kind, reads in (("point", 1), ("integral", 16)):
            with mock.patch.object(Ring, "flush"):  # so nothing is kept
                baseline = daily_duty(folder, platform, reads).days()
            for doing, has_detector in (("keeping readings", True), ("sending them all", False)):
                days = daily_duty(folder, platform, reads, has_detector).days()
                cost = 100 * (1 - days / baseline)
                show(f"{board}, {kind}: battery life lost by {doing}", cost, "%", most=10)
