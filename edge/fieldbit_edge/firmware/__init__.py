"""The firmware. `loop.py` is the main loop, `board.py` the hardware and `nvstate.py` the state.

The same source runs on MicroPython and on CPython. Annotations are quoted, and their imports stand
under `TYPE_CHECKING`, so they cost a board nothing. Imports are relative, which is shorter on the
board's flash and heap.
"""

try:
    from micropython import const
except ImportError:

    def const(value: int) -> int:
        """Return the value. This stands in for MicroPython's compile-time `const`."""
        return value
