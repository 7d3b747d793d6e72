"""The firmware's LoRaWAN link, on the stand-in modem."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldbit.service.ingest.lorawan.frames import decode_decision_frame, decode_health_frame
from fieldbit.simulation.boards import Faults, make_runner
from fieldbit.simulation.network_server import busiest_day
from fieldbit_edge.firmware.lorawan_frames import decision_frame
from fieldbit_edge.firmware.outbox import Outbox
from fieldbit_edge.virtual.airtime import airtime_ms
from fieldbit_edge.virtual.board import run
from tests.support.boards import DAY, HOUR, RecordingBoard
from tests.support.deployments import edit
from tests.support.lengths import soak
from tests.support.modems import LOSSY, bits_heard, check_budget, decode_uplinks, prepare_job

BATTERY = {"battery": True, "watchdog": True}


def run_job(job, tables):
    board = RecordingBoard(job, tables)
    run(board)
    return board, board.modem.network


def test_airtime_is_that_of_the_things_stacks_formula():
    assert [airtime_ms(24, factor) for factor in range(7, 13)] == [62, 114, 206, 371, 824, 1483]


@given(
    st.integers(15, 2**32 - 1),
    st.dictionaries(st.integers(0, 15), st.integers(0, 2)),
    st.integers(0, 9999),
)
def test_the_service_reads_a_frame_as_the_board_meant_it(newest, codes, later):
    rows = [
        (newest - age, code, b"\x0b\xad\xc0\xde") for age, code in sorted(({0: 1} | codes).items())
    ]
    abstaining_again = [(window, 2, tables) for window, _, tables in rows[:1]]
    frame = decision_frame(rows[::-1] + abstaining_again)
    assert decode_decision_frame(frame, newest + later) == (
        "0badc0de",
        {n: None if b == 2 else b for n, b, _ in rows},
    )


@pytest.mark.parametrize(
    ("window", "days", "seed"),
    [
        ('"1h"', 30, 0),
        *(soak('"1h"', 30, seed) for seed in range(1, 6)),
        soak('"1d"', 30, 0),
        soak('"15m"', 30, 0),
        soak('"5m"', 30, 0),
        soak('"1h"\nactive_hours = [9, 15]', 30, 0),
    ],
)
def test_a_month_of_losses_and_a_three_day_outage(small, window, days, seed, quick_builds):
    edit(small / "deployment.toml", '"1h"', window)
    count = days * {"1h": 24, "1d": 1, "15m": 96, "5m": 288}[window.split('"')[1]]
    job, tables, bits = prepare_job(
        small, range(96, 96 + count), replace(LOSSY, blackout=3 * 86400), seed=seed
    )
    board, network = run_job(job, tables)
    queued, got = dict(board.queued), bits_heard(network.uplinks)
    assert got.items() <= queued.items() <= bits.items()
    assert len(got) >= 0.999 * len(queued) and len(queued) > 0.97 * len(bits)
    assert 0.25 < 1 - len(network.uplinks) / len(network.on_air) < 0.5
    check_budget(network.on_air, network.downlinks)
    assert sum(name.startswith("outbox") for name in board.files.names()) <= 2


@pytest.mark.parametrize(
    ("windows", "runtime"), [(150, "cpython"), soak(800, "cpython"), soak(150, "micropython")]
)
def test_power_cuts_at_any_step_lose_nothing_that_was_queued(small, windows, runtime):
    cuts = {"*": 0.002, **{f"{when} append outbox": 0.05 for when in ("before", "torn", "after")}}
    radio = {"airtime": 60, "downlinks": 60}
    job, tables, _ = prepare_job(
        small, range(windows), replace(LOSSY, blackout=86400), radio, cuts=cuts
    )
    result = make_runner(runtime)(job, tables)
    uplinks, on_air, downlinks = result["air"]
    assert sum(result["cuts"].values()) > windows / 5 and len(result["queued"]) > windows / 2
    assert dict(result["queued"]).items() <= bits_heard(uplinks).items()
    check_budget(on_air, downlinks, 60, 60)


def test_a_board_that_keeps_losing_power_gets_no_new_budget(small):
    job, tables, _ = prepare_job(small, range(48), Faults(reboots=3))
    network = run_job(job, tables)[1]
    check_budget(network.on_air, network.downlinks)
    assert len(network.downlinks) > 12


@pytest.mark.parametrize("fault", ["reboot", "busy", "mute", "deaf", "answers due", "forgotten"])
def test_it_recovers_its_modem_and_delays_no_reading(small, fault):
    job, tables, bits = prepare_job(
        small, range(72), radio={"region": "US915"}, options=BATTERY, platform="rp2"
    )
    board, network = run_job(job | {"modem_faults": [[job["times"][100], fault]]}, tables)
    assert bits_heard(network.uplinks) == bits
    late = np.array(board.read_at)[np.searchsorted(board.read_at, np.subtract(job["times"], 2000))]
    assert np.abs(late - job["times"]).max() < 1500  # the network's time has whole seconds
    assert board.boots == ["power"]
    joins = sum(is_join for *_, is_join in network.on_air)
    assert joins == 1 + (fault != "answers due")
    assert any("modem failed" in line for line in board.printed) == (fault != "forgotten")


@pytest.mark.parametrize(
    "modem", [{}, {"NWM": "0", "echo": True}, {"BAND": "6", "CLASS": "C"}], ids=range(3)
)
def test_a_modem_in_any_state_is_set_up_once_and_sleeps(small, modem):
    job, tables, bits = prepare_job(
        small, range(30), options=BATTERY, platform="esp32", modem=modem
    )
    board, network = run_job(job | {"reboots": [job["times"][0] - HOUR]}, tables)
    assert bits_heard(network.uplinks) == bits
    wanted = {tuple(setting.split("=")) for setting in job["settings"]["MODEM"].split()}
    assert wanted <= board.modem.settings.items()
    assert board.modem.settings["LPM"] == "1" and board.modem.writes <= 8
    assert (
        board.spent["awake"] < 0.03 * sum(board.spent.values()) and board.boots.count("sleep") > 300
    )
    assert job["app_key"] not in " ".join(board.printed) + str(board.state.as_dict())


def test_joins_back_off_as_lorawan_requires(small):
    radio = {"spreading_factor": 12, "airtime": 800, "downlinks": 500}
    job, tables, _ = prepare_job(small, range(96), radio=radio, app_key="another")
    board, network = run_job(job | {"limit": job["end"]}, tables)
    times, lengths, _ = np.array(network.on_air).T
    since = times - job["begin"]
    assert (
        lengths[since < HOUR].sum() < 36_000 > lengths[(since >= HOUR) & (since < 11 * HOUR)].sum()
    )
    assert 0 < busiest_day(times[since >= 11 * HOUR], lengths[since >= 11 * HOUR]) < 8700
    assert since[0] < 30_000 and since[-1] > 3 * DAY and len(set(np.diff(times))) > 0.8 * len(times)
    assert not board.read_at  # rather no window than one at a guessed time


def test_short_windows_are_packed_and_wait_no_longer_than_flash_says(small, quick_builds):
    edit(small / "deployment.toml", '"1h"', '"1m"')
    job, tables, bits = prepare_job(small, range(600))
    network, pack = run_job(job, tables)[1], job["settings"]["PACK"]
    start = 1000 * tables.SCHEDULE[0]
    delays = [
        time - start - 60_000 * (n + 1) for n, (*_, time) in decode_uplinks(network.uplinks).items()
    ]
    assert pack > 2 and bits_heard(network.uplinks) == bits
    assert max(delays[:-pack]) <= 60_000 * (pack - 1) + 55_000
    assert len(network.uplinks) < 600 / pack + 15


def test_abstentions_and_health_go_out_too(small):
    job, tables, bits = prepare_job(small, range(30))
    job["readings"][10 * tables.SAMPLES :] = [None] * 20 * tables.SAMPLES
    network = run_job(job, tables)[1]
    decisions = {window: entry[:2] for window, entry in decode_uplinks(network.uplinks).items()}
    assert decisions == {n: (bits[n] if n < 10 else None, tables.ID) for n in range(30)}
    *_, last = (bytes.fromhex(payload) for _, port, payload, _ in network.uplinks if port == 2)
    expected = {
        "abstentions": 20,
        "abstained_for": "sensor",
        "failed_readings": 3,
        "error": "no reading",
    }
    assert expected.items() <= decode_health_frame(last)[0].items()


def test_an_outbox_from_wi_fi_goes_out_whole_each_bit_under_its_own_tables(small):
    job, tables, _ = prepare_job(small, range(900, 903), radio={"airtime": 400})
    board = RecordingBoard(job, tables)
    old = {
        n: (n % 3 % 2, f"0badc0d{n // 100}")
        for n in itertools.chain(range(350), range(380, 500, 9))
    }
    outbox = Outbox(board.files)
    for window, (bit, tables_id) in old.items():
        outbox.add(window, bit, tables_id)
    run(board)
    assert (
        old.items()
        <= {
            n: entry[:2] for n, entry in decode_uplinks(board.modem.network.uplinks).items()
        }.items()
    )
