"""The short programs that `flash` runs on a board."""

_WALK = """
import os
def walk(path):
    try:
        status = os.stat(path)
    except OSError:
        return
    if status[0] & 0x4000:
        for name in os.listdir(path):
            yield from walk(path + "/" + name)
    yield path, status
"""

PROBE = (
    _WALK
    + """
import sys
def has(module):
    try:
        __import__(module)
        return True
    except ImportError:
        return False
try:
    with open("main.py", "rb") as file:
        foreign_main = file.read(len(MARK)) != MARK
except OSError:
    foreign_main = False
block, _, _, _, free = os.statvfs(os.getcwd())[:5]
ours = sum(-(-s[6] // block) for name in OURS for _, s in walk(name) if not s[0] & 0x4000)
result = {
    "version": sys.implementation.version[:3],
    "platform": sys.platform,
    "mpy": getattr(sys.implementation, "_mpy", 0) & 0xFF,
    "ulab": has("ulab"),
    "network": has("network"),
    "block_bytes": block,
    "room": (free + ours) * block,
    "foreign_main": foreign_main,
}
"""
)

# main.py goes first and comes back last, so a board that is cut off between never runs a mixture.
CLEAR = (
    _WALK
    + """
if KEEP_MAIN:
    result = "main.py.bak"
    while result in os.listdir():
        result += "~"
    os.rename("main.py", result)
for name in ("main.py",) + OWNED:
    for path, status in list(walk(name)):
        (os.rmdir if status[0] & 0x4000 else os.remove)(path)
for folder in FOLDERS:
    os.mkdir(folder)
"""
)

DIGESTS = """
import binascii, hashlib
result = {}
for name in NAMES:
    digest = hashlib.sha256()
    with open(name, "rb") as file:
        while True:
            piece = file.read(256)
            if not piece:
                break
            digest.update(piece)
    result[name] = binascii.hexlify(digest.digest()).decode()
"""

_AFRESH = """
import gc, os, sys, time
for name in list(sys.modules):
    if name.startswith("fieldbit"):
        del sys.modules[name]
for name in ("fieldbit_settings", "fieldbit_tables", "run"):
    globals().pop(name, None)
gc.collect()
"""

# In functions, so that what they make leaves the heap when they end.
SELF_TEST = (
    _AFRESH
    + """
def self_test():
    from array import array
    import fieldbit_edge, fieldbit_settings, fieldbit_edge.firmware.board, fieldbit_tables
    detector = fieldbit_edge.load(fieldbit_tables)
    with open(WINDOWS, "rb") as file:
        for _ in range(COUNT):
            readings, began = array("f", file.read(4 * detector.samples)), time.ticks_ms()
            result["bits"].append(detector.decide(readings))
            result["ms"] = max(result["ms"], time.ticks_diff(time.ticks_ms(), began))
result = {"bits": [], "error": None, "ms": 0}
try:
    self_test()
except Exception as error:
    result["error"] = repr(error)
os.remove(WINDOWS)
"""
)

_TRIAL = (
    _AFRESH
    + """
def read(board):
    driver = board.driver()
    began = time.ticks_ms()
    reading = driver.read()
    if reading is None:
        raise ValueError("it gave None")
    result["reading"] = repr(float(reading))
    result["reading_ms"] = time.ticks_diff(time.ticks_ms(), began)
def trial(link):
    import fieldbit_settings as settings
    from fieldbit_edge.firmware.board import Board, Clock, Firmware
    from fieldbit_edge.firmware.health import describe
    settings.WATCHDOG = False  # which could not be stopped again
    board = Board(settings)
    board.woke = "prompt"
    firmware = Firmware(board, Clock(board, settings.SCHEDULE[1]))
    told = firmware.health.told
    told.tables = TABLES
    told.fetched = None
    told.failed_readings = 0
    told.abstaining = 0
    told.unchanged_seconds = 0
    try:
        read(board)
    except Exception as error:
        result["driver_error"] = repr(error)
    link(board, firmware, describe)
    result.update(volts=told.battery_volts, rssi=told.rssi)
    board.state.restart = ["prompt", None]
    board.state.save()
result = {}
"""
)

WIFI_TRIAL = (
    _TRIAL
    + """
def wifi(board, firmware, describe):
    contact = firmware.link()
    try:
        contact.radio.wake()
        contact.radio.off()  # or a join from before this flash would pass for a new one
        firmware.outbox.batch = lambda: None  # what is queued can wait
        firmware.outbox.settle = lambda keep: None
        contact.deliver()
    except Exception as error:
        result["failure"] = describe(error)
        try:
            result["seen"] = board.settings.SSID.encode() in [one[0] for one in board.wlan.scan()]
        except Exception:
            pass
    contact.radio.off()
trial(wifi)
"""
)

# It does not join, since the network does not know the device yet.
MODEM_TRIAL = (
    _TRIAL
    + """
def modem(board, firmware, describe):
    from fieldbit_edge.firmware.modem import Modem
    modem = Modem(firmware)
    try:
        modem.reset()
        modem.ask("")
        result["version"] = modem.ask("VER")
        modem.set_up()
        result["dev_eui"] = modem.ask("DEVEUI")
    except Exception as error:
        result["failure"] = describe(error)
trial(modem)
"""
)

COMMIT = """
import os
os.rename(DRAFT, "main.py")
if hasattr(os, "sync"):
    os.sync()
"""
