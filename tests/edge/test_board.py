"""The hardware layer on the Unix port: real sockets, files and TLS, and stand-ins for the rest."""

import asyncio
import inspect
import re
import shutil
import socket
import ssl
import subprocess
import threading
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
import trustme

from fieldbit.deployment.folder import load
from fieldbit_edge.firmware.loop import Firmware
from fieldbit_edge.firmware.outbox import Outbox
from tests.support.boards import state_of, stored_tables_ids
from tests.support.deployments import edit
from tests.support.flashed import EXCHANGE, FIRMWARE_HEAP, run_flashed
from tests.support.lengths import PATIENCE, sized, soak
from tests.support.services import WITH_TOKEN, Server

# The real Board, but for a clock that skips its sleeps, and is first set to before window 0.
MONTHS = """
import gc, os, time, fieldbit_settings as settings
from fieldbit_edge.firmware.board import Board, Clock, Firmware
EARLY, PERIOD, ms, is_set = 300000, 1000 * settings.SCHEDULE[1], 0, False
settings.READS = 1  # or an integral sensor would take sixteen times as long
class Fast(Board):
    def log(self, *words):
        if words[0] != "window": print(*words)
    def sleep_ms(self, pause):
        global ms
        if pause <= 10: time.sleep_us(500)
        if is_set and pause != 10: ms += pause
class Past(Clock):
    def set(self, earliest, latest):
        global is_set
        now, is_set = settings.SCHEDULE[0] * 1000 - EARLY + ms, True
        super().set(now, now)
board = Fast(settings)
board.ticks_ms = lambda: ms
firmware = Firmware(board, Past(board, PERIOD // 1000))
def live(windows):
    while ms < EARLY + windows * PERIOD:
        firmware.step()
    firmware.exchange()
    gc.collect()
    with open("main.py") as file:
        return gc.mem_free(), file.fileno(), firmware.health.report.error
live(WINDOWS // 5)
os.rename(OFFERS + ".held", OFFERS)
print(__import__("json").dumps([live(WINDOWS // 2), live(WINDOWS)]))
"""
HURRY = "board.ticks_ms = lambda: 400 * time.ticks_ms(); firmware.clock.__init__(board, 3600)"


@pytest.mark.parametrize(
    ("example", "sensor", "change", "windows"),
    [
        ("small", "a", ('0.1\ntest = "copula"', '0.1\ntest = "wgplrt"'), 150),
        soak("learned", None, ("threshold = 62.0", "threshold = 70.0"), 600),
        soak("paper", "n000", ('test = "wgplrt"', 'test = "nlrt"\nmax_table_bytes = 2500'), 10_000),
        soak("paper", "n001", (",integral", ",point"), 10_000),
        soak("synthetic", "n000", ("noise_std = 0.1", "noise_std = 0.2"), 10_000),
    ],
)
def test_window_after_window_and_a_rollout_fit_the_heap_and_leak_nothing(
    cli, built, tmp_path, example, sensor, change, windows, quick_builds
):
    folder, board = shutil.copytree(built(example), tmp_path / "deployment"), tmp_path / "board"
    if example != "learned":
        edit(folder / "deployment.toml", '"1h"', '"1m"')
    sensor = sensor or load(folder).sites.ids[0]
    offers = folder / "rollout/offers.json"
    with Server(folder, "--rate-limit", 0) as server:
        cli("flash", folder, sensor, "--url", server.url, "--out", board)
        edit(folder / ("sensors.csv" if change[0][0] == "," else "deployment.toml"), *change)
        cli("rollout", folder, "--sensor", sensor)
        if example == "learned":  # so that the heap holds the upload of readings too
            cli("record", folder)
        offers.rename(f"{offers}.held")
        script = f"WINDOWS, OFFERS = {windows}, {str(offers)!r}{MONTHS}"
        early, late = run_flashed(board, script, heap=FIRMWARE_HEAP)
        assert late[1:] == early[1:] == [3, None]
        assert [window for _, window, _ in server.stored()][:windows] == list(range(windows))
        assert state_of(server, sensor)["rollout"] == "done"
        assert len(set(stored_tables_ids(server))) == 2
    assert abs(late[0] - early[0]) <= 1024


@sized("queued", 400, 11_000)
def test_a_full_outbox_of_refusals_goes_through_the_heap(cli, built, queued, tmp_path):
    folder = shutil.copytree(built("paper"), tmp_path / "deployment")
    backlog = f"for window in range({queued}): firmware.outbox.add(window % 5000, 1, '0badc0de')"
    with Server(folder) as server:
        cli("flash", folder, "n001", "--url", server.url, "--out", tmp_path / "board")
        script = (
            EXCHANGE
            % f"board.log = lambda *words: printed.clear() or printed.extend(words)\n{backlog}"
        )
        _, empty, last_printed, _ = run_flashed(tmp_path / "board", script, heap=FIRMWARE_HEAP)
    assert not empty
    assert last_printed == "refused: no build of this deployment has that tables id"


@contextmanager
def tls_proxy(certificate, port):
    """Terminates TLS in front of the service, as an operator's proxy would."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    certificate.configure_cert(context)

    async def pipe(reader, writer):
        with suppress(OSError):
            while data := await reader.read(4096):
                writer.write(data)
        writer.close()

    async def relay(reader, writer):
        back_reader, back_writer = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(pipe(reader, back_writer), pipe(back_reader, writer))

    loop = asyncio.new_event_loop()
    proxy = loop.run_until_complete(asyncio.start_server(relay, "127.0.0.1", 0, ssl=context))
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield f"https://localhost:{proxy.sockets[0].getsockname()[1]}"
    finally:
        loop.call_soon_threadsafe(proxy.close)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()


@pytest.mark.parametrize("certificate", ["good", "another CA's", "another name's", "expired"])
def test_https_takes_the_signed_time_first_and_posts_only_to_a_verified_service(
    cli, small, tmp_path, certificate
):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    issued = (trustme.CA() if certificate == "another CA's" else authority).issue_cert(
        "elsewhere.test" if certificate == "another name's" else "localhost",
        not_after=datetime.now(UTC) + timedelta(days=-1 if certificate == "expired" else 1),
    )
    with Server(small) as server, tls_proxy(issued, server.port) as url:
        cli(
            "flash",
            small,
            "a",
            "--url",
            url,
            "--ca",
            tmp_path / "ca.pem",
            "--out",
            tmp_path / "board",
        )
        has_time, delivered, printed, free_descriptor = run_flashed(
            tmp_path / "board", EXCHANGE % ""
        )
        assert free_descriptor == 3
        assert has_time, printed
        assert delivered == (certificate == "good"), printed
        assert server.stored() == [("a", 3, 1)] * delivered
        if delivered:
            for runtime in ("cpython", "micropython"):
                options = "--ca", tmp_path / "ca.pem", "--force", "--runtime", runtime
                assert (
                    "18 stored"
                    in cli("simulate", small, "--url", url, *options, env=WITH_TOKEN).stdout
                )


@pytest.mark.parametrize("listening", [True, False])
def test_a_silent_or_absent_service_costs_a_time_out_and_no_socket(cli, small, tmp_path, listening):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listening:
            silent.listen()
        cli(
            "flash",
            small,
            "a",
            "--url",
            f"http://127.0.0.1:{silent.getsockname()[1]}",
            "--out",
            tmp_path,
        )
        often = f"{HURRY}\nfor _ in range(10): firmware.exchange()"
        has_time, delivered, printed, free_descriptor = run_flashed(tmp_path, EXCHANGE % often)
    assert not has_time and not delivered
    assert printed.count("timed out" if listening else "post failed") == 11
    assert free_descriptor == 3


STAND_INS = """
import json, sys, time as real
class time:
    rtc, ms, ticks_diff = 0, 0, real.ticks_diff
    ticks_ms = lambda: time.ms
    def sleep_ms(ms): time.ms += ms
    gmtime = lambda seconds: real.gmtime(seconds + EPOCH)[:8]
    time = lambda: time.rtc
class machine:
    PWRON_RESET, cause, calls = 1, 1, []
    reset_cause = lambda: machine.cause
    class RTC:
        def datetime(self, moment): machine.calls.append(moment)
    class WDT:
        def __init__(self, *, timeout): machine.calls.append(timeout)
        def feed(self): machine.calls.append("fed")
sys.modules["time"], sys.modules["machine"] = time, machine
import fieldbit_settings as settings
from fieldbit_edge.firmware.board import Board, Clock
"""


@pytest.mark.parametrize("epoch", [0, 946_684_800])
def test_the_clock_is_exact_under_both_epochs_and_trusted_only_if_it_ran_on(
    cli, small, tmp_path, epoch
):
    cli("flash", small, "a", "--url", "http://127.0.0.1:1", "--out", tmp_path)
    moment = 2_200_000_033  # past 2038, and 33 s from the nearest single-precision float
    script = f"""
def boot(cause, rtc):
    machine.cause, time.rtc = cause, rtc - EPOCH
    now = Clock(Board(settings), 50).now()
    return now and now // 1000
def sync():
    Clock(Board(settings), 50).set({moment}001, {moment}001)
seen = []
for cause, rtc in ((4, {moment} + 60), (1, {moment} + 60), (4, 1609459200), (4, {moment} + 10**7)):
    sync()
    seen.append(boot(cause, rtc))
seen.append(boot(4, {moment} + 60))
print(json.dumps([machine.calls[0], seen]))
"""
    set_to, seen = run_flashed(tmp_path, f"EPOCH = {epoch}" + STAND_INS + script)
    expected = datetime.fromtimestamp(moment, UTC)
    assert set_to == [*expected.timetuple()[:3], expected.weekday(), *expected.timetuple()[3:6], 0]
    # After deep sleep; a power cut; an RTC that restarted; a very long time; and once in doubt.
    assert seen == [moment + 60, None, None, None, None]


def test_wifi_is_joined_with_a_time_out_while_the_watchdog_is_fed(
    cli, small, tmp_path, monkeypatch
):
    monkeypatch.setenv("FIELDBIT_WIFI_SSID", 'barn "7"\\ é')
    monkeypatch.setenv("FIELDBIT_WIFI_PASSWORD", "'); print('x")
    cli(
        "flash",
        small,
        "a",
        "--url",
        "http://127.0.0.1:1",
        "--out",
        tmp_path,
        "--watchdog",
        "--wpa3",
        "--wifi-country",
        "sg",
    )
    radio = """
class network:
    STA_IF = 0
    country = machine.calls.append
    class WLAN:
        SEC_WPA2_WPA3 = 0x01400004
        def deinit(self): pass
        def status(self): return -3
        def __init__(self, interface): pass
        def isconnected(self): return False
        def disconnect(self): machine.calls.append("left")
        def active(self, on): machine.calls.append(on)
        def connect(self, ssid, key, security): machine.calls.append([ssid, key, security])
sys.modules["network"] = network
"""
    script = (EXCHANGE % HURRY).replace('" ".join(printed), free', "printed, machine.calls")
    *_, printed, calls = run_flashed(tmp_path, "EPOCH = 0" + STAND_INS + radio + script)
    assert printed == ["post failed: cannot join Wi-Fi: wrong password"]
    joining = calls[calls.index("SG") :]
    assert joining[1:4] == [True, ['barn "7"\\ é', "'); print('x", 0x01400004], "fed"]
    assert calls[0] == 8000 and "left" in joining


def test_names_are_resolved_without_blocking(cli, small, tmp_path):
    cli("flash", small, "a", "--url", "http://maps.example.test", "--out", tmp_path)
    with socket.socket(type=socket.SOCK_DGRAM) as resolver:
        resolver.bind(("127.0.0.1", 0))
        resolver.settimeout(PATIENCE)

        def answer():
            resolver.recvfrom(512)  # lost
            query, asker = resolver.recvfrom(512)
            alias = b"\xc0\x0c\0\5\0\1\0\0\0\x3c\0\6\3www\xc0\x11"
            address = b"\3www\xc0\x11\0\1\0\1\0\0\0\x3c\0\4\x7f\0\0\x09"
            assert query[12:] == b"\4maps\7example\4test\0\0\1\0\1"
            resolver.sendto(
                query[:2] + b"\x81\x80\0\1\0\2\0\0\0\0" + query[12:] + alias + address, asker
            )

        thread = threading.Thread(target=answer)
        thread.start()
        script = f"""
import json, time
from fieldbit_edge.firmware.dns import resolve
port = {resolver.getsockname()[1]}
print(json.dumps(resolve("maps.example.test", "127.0.0.1", lambda: time.sleep_ms(1), port)))
"""
        assert run_flashed(tmp_path, script) == "127.0.0.9"
        thread.join()


def test_the_firmware_leaves_the_collectors_threshold_alone(cli, small, tmp_path):
    cli("flash", small, "a", "--url", "http://127.0.0.1:1", "--out", tmp_path)
    script = """
import gc, fieldbit_settings as settings
from fieldbit_edge.firmware.board import Board, Clock, Firmware
seen, board = [gc.threshold()], Board(settings)
board.feed = lambda: seen.append(gc.threshold())
Firmware(board, Clock(board, 3600)).sample(True)
print(list(set(seen + [gc.threshold()])))
"""
    assert run_flashed(tmp_path, script, heap=FIRMWARE_HEAP) == [-1]


def test_a_traceback_names_the_sources_module_function_and_line(cli, small, tmp_path):
    cli("flash", small, "a", "--url", "http://127.0.0.1:1", "--out", tmp_path)
    assert not list(tmp_path.glob("fieldbit_edge/**/*.py"))
    script = """
import io, json, sys, fieldbit_settings as settings
from fieldbit_edge.firmware.board import Board, Clock, Firmware
board, traceback = Board(settings), io.StringIO()
firmware = Firmware(board, Clock(board, 3600))
firmware.outbox.add(0, 1, "0badc0de")
firmware.sample(True)
board.files.size = lambda name: 1 / 0
try:
    firmware.queue(1, 1)
except ZeroDivisionError as error:
    sys.print_exception(error, traceback)
print(json.dumps(traceback.getvalue()))
"""
    traceback = run_flashed(tmp_path, script, heap=FIRMWARE_HEAP)
    frames = re.findall(r'File "(fieldbit_edge/.+)", line (\d+), in (\w+)', traceback)
    calls = [
        (Firmware.queue, "outbox.add("),
        (Outbox.add, "self.count("),
        (Outbox.count, ".count("),
    ]
    for (path, line, name), (function, call) in zip(frames[:3], calls, strict=True):
        assert (path, name) == (function.__module__.replace(".", "/") + ".py", function.__name__)
        lines, first_line = inspect.getsourcelines(function)
        assert call in lines[int(line) - first_line]


def test_no_module_has_the_name_of_one_of_micropythons(micropython):
    listing = subprocess.check_output([micropython, "-c", "help('modules')"], text=True)
    built_in = {word.split("/")[0] for word in listing.split()} | {"network", "rp2", "esp32"}
    assert "socket" in built_in
    ours = {path.stem for path in Path(inspect.getfile(Firmware)).parent.glob("*.py")}
    assert not ours & built_in


def test_the_settings_and_main_of_the_first_release_still_start_it(cli, small, tmp_path):
    cli("flash", small, "a", "--url", "http://127.0.0.1:1", "--out", tmp_path)
    script = """
import fieldbit_settings as settings, fieldbit_tables as tables
from fieldbit_edge.firmware import board
for name in "FIRMWARE SCHEDULE SERIAL BATTERY COUNTRY WPA3".split():
    delattr(settings, name)
settings.FORMAT = 1
def stop(self, *words):
    print('"%s"' % words)
    raise SystemExit
board.Board.log = stop
board.run(settings, tables)
"""
    assert run_flashed(tmp_path, script) == "post failed: the connection was refused"
