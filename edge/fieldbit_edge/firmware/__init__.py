"""The firmware. `loop.py` is the board's day, and `board.py` its hardware.

The same source runs on MicroPython and on CPython. Annotations are quoted, and their imports stand
under `TYPE_CHECKING`, so they cost a board nothing.
"""

try:
    from micropython import const
except ImportError:

    def const(value: int) -> int:
        """Return the value. MicroPython's compiler writes such a constant in place."""
        return value
