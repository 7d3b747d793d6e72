"""The detectors' online phases, which turn one window's readings into a bit.

Each has a module in plain MicroPython, and a faster one on ulab. A module is named for the TEST in
its tables, and its class is always `Test`. Here `x` is always a centred reading, or a window of
them. The inner loops are written for speed: they keep values in local variables and make few calls.
"""
