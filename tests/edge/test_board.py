"""The hardware layer on the Unix port: real sockets, files and TLS, and stand-ins for the rest."""

import asyncio
import shutil
import socket
import ssl
import threading
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta

import pytest
import trustme

from tests.support.deployments import SMALL, edit, write_deployment
from tests.support.flashed import run_flashed
from tests.support.lengths import PATIENCE, sized, soak
from tests.support.services import WITH_TOKEN, Server

# The real Board, but for a clock that skips its sleeps, and is first set to before window 0.
MONTHS = """
import gc, os, time, fieldbit_settings as settings, fieldbit_tables as tables
from fieldbit_edge.firmware import client
from fieldbit_edge.firmware.board import Board, Clock, Firmware
EARLY = 300000
class Fast(Board):
    ms = 0
    def ticks_ms(self): return self.ms
    def log(self, *words): pass
    def sleep_ms(self, ms):
        if clock.is_set: self.ms += ms
        if ms <= 10: time.sleep_us(500)
class Past(Clock):
    is_set = False
    def set(self, earliest, latest):
        now = tables.SCHEDULE[0] * 1000 - EARLY + board.ms
        super().set(now, now)
        self.is_set = True
settings.READS = 1  # or an integral sensor would take sixteen times as long
client.TIMEOUT = 20 * 1000 * PATIENCE  # while it waits, this clock runs twenty times too fast
board = Fast(settings)
clock = Past(board, 10**12)
firmware = Firmware(board, clock, settings, tables)
marks = [0, 0, 0, 0]
for i, windows in enumerate((100, WINDOWS)):
    while board.ms < EARLY + windows * 60000 or not firmware.outbox.is_empty():
        firmware.step()
    gc.collect()
    marks[i] = gc.mem_free()
    with open("main.py") as file:
        marks[2 + i] = file.fileno()
print(marks)
"""
EXCHANGE = f"""
import json, fieldbit_settings as settings, fieldbit_tables as tables
from fieldbit_edge.firmware import client
from fieldbit_edge.firmware.board import Board, Clock, Firmware
client.TIMEOUT = {1000 * PATIENCE}
board, said = Board(settings), []
board.log = lambda *words: said.append(" ".join(map(str, words)))
firmware = Firmware(board, Clock(board, 10**12), settings, tables)
firmware.outbox.add(3, 1, tables.ID)
%s
firmware.uplink.exchange()
with open("main.py") as file:
    free = file.fileno()
has_time = firmware.clock.now() is not None
print(json.dumps([has_time, firmware.outbox.is_empty(), " ".join(said), free]))
"""


@pytest.mark.parametrize(
    ("example", "sensor", "test", "windows"),
    [
        ("small", "a", "copula", 250),
        soak("paper", "n000", "wgplrt", 10_000),
        soak("paper", "n001", "nlrt", 10_000),
        soak("synthetic", "n000", "copula", 10_000),
    ],
)
def test_window_after_window_in_64_kb_leaks_nothing(cli, tmp_path, example, sensor, test, windows):
    folder, board = tmp_path / "deployment", tmp_path / "board"
    if example == "small":
        write_deployment(folder, SMALL.partition("[profiles.integral]")[0], "id,x,y\na,1,1\n")
    else:
        cli("init", folder, "--example", example)
    edit(folder / "deployment.toml", '"1h"', '"1m"')
    with Server(folder, "--rate-limit", 0) as server:
        cli("flash", folder, sensor, "--url", server.url, "--out", board)
        assert (board / f"fieldbit_edge/detectors/{test}.mpy").exists()
        script = f"WINDOWS, PATIENCE = {windows}, {PATIENCE}{MONTHS}"
        early, late, first_descriptor, last_descriptor = run_flashed(board, script, heap="64k")
        assert [window for _, window, _ in server.stored()][:windows] == list(range(windows))
    assert abs(late - early) <= 1024
    assert last_descriptor == first_descriptor


@sized("queued", 1000, 11_000)
def test_a_full_outbox_of_refusals_goes_through_a_64_kb_heap(cli, built, queued, tmp_path):
    folder = shutil.copytree(built("paper"), tmp_path / "deployment")
    backlog = f"for window in range({queued}): firmware.outbox.add(window % 5000, 1, '0badc0de')"
    with Server(folder) as server:
        cli("flash", folder, "n001", "--url", server.url, "--out", tmp_path / "board")
        script = (
            EXCHANGE % f"board.log = lambda *words: said.clear() or said.extend(words)\n{backlog}"
        )
        _, empty, last_said, _ = run_flashed(tmp_path / "board", script, heap="64k")
    assert not empty
    assert last_said == "refused: no build of this deployment has that tables id"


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
        has_time, delivered, said, free_descriptor = run_flashed(tmp_path / "board", EXCHANGE % "")
        assert free_descriptor == 3
        assert has_time, said
        assert delivered == (certificate == "good"), said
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
        often = "client.TIMEOUT = 50\nfor _ in range(10): firmware.uplink.exchange()"
        has_time, delivered, said, free_descriptor = run_flashed(tmp_path, EXCHANGE % often)
    assert not has_time and not delivered
    assert said.count("timed out" if listening else "post failed") == 11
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
    now = Clock(Board(settings), 10**9).now()
    return now and now // 1000
def sync():
    Clock(Board(settings), 10**9).set({moment}001, {moment}001)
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
    cli("flash", small, "a", "--url", "http://127.0.0.1:1", "--out", tmp_path, "--watchdog")
    radio = """
class network:
    STA_IF = 0
    class WLAN:
        def __init__(self, interface): pass
        def isconnected(self): return False
        def disconnect(self): pass
        def active(self, on): machine.calls.append(on)
        def connect(self, ssid, key): machine.calls.append([ssid, key])
sys.modules["network"] = network
"""
    script = (EXCHANGE % "client.TIMEOUT = 50").replace(
        '" ".join(said), free', "said, machine.calls"
    )
    *_, said, calls = run_flashed(tmp_path, "EPOCH = 0" + STAND_INS + radio + script)
    assert "cannot join Wi-Fi" in said[0]
    assert calls[:4] == [8000, True, ['barn "7"\\ é', "'); print('x"], "fed"]
    assert calls[-1] is False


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
