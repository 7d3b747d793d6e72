"""Each detector's offline phase, which makes its tables, and its twin for calibration.

A twin computes the same statistic as the board's code, from the same rounded tables, but for many
windows at once. In this package `x` always holds centred readings, with a row for each window.
"""
