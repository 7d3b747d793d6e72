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

SELF_TEST = """
import gc, os, sys
from array import array
for name in list(sys.modules):
    if name.startswith("fieldbit"):
        del sys.modules[name]
for name in ("fieldbit_settings", "fieldbit_tables", "run", "detector"):
    globals().pop(name, None)
gc.collect()
result = {"bits": [], "error": None}
try:
    import fieldbit_edge, fieldbit_settings, fieldbit_tables, fieldbit_edge.firmware.board
    detector = fieldbit_edge.load(fieldbit_tables)
    with open(WINDOWS, "rb") as file:
        for _ in range(COUNT):
            result["bits"].append(detector.decide(array("f", file.read(4 * detector.samples))))
except Exception as error:
    result["error"] = repr(error)
os.remove(WINDOWS)
try:
    result["reading"] = repr(float(__import__("fieldbit_driver").read()))
except Exception as error:
    result["driver_error"] = repr(error)
"""

COMMIT = """
import os
os.rename(DRAFT, "main.py")
if hasattr(os, "sync"):
    os.sync()
"""
