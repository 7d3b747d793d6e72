"""The paper's online phases as written, for MicroPython: the baselines of `bench_edge`."""

from array import array
from math import log


def read(name):
    """Return the float32 values in a file."""
    with open(name, "rb") as file:
        return array("f", file.read())


def wgplrt(samples):
    """Return Algorithm 1's statistic, less its constant, as two dense quadratic forms."""
    modes, precisions = [read("mode0"), read("mode1")], [read("precision0"), read("precision1")]

    def statistic(readings):
        forms = []
        for state in (0, 1):
            mode, precision = modes[state], precisions[state]
            d = [readings[i] - mode[i] for i in range(samples)]
            total, k = 0.0, 0
            for left in d:
                row = 0.0
                for right in d:
                    row += precision[k] * right
                    k += 1
                total += left * row
            forms.append(total)
        return 0.5 * (forms[0] - forms[1])

    return statistic


def wgplrt_ulab(samples):
    """Return the same function as `wgplrt`, on ulab."""
    from ulab import numpy as np

    mode0, mode1 = np.array(read("mode0")), np.array(read("mode1"))
    precision0, precision1 = (
        np.array(read(f"precision{i}")).reshape((samples, samples)) for i in (0, 1)
    )

    def statistic(readings):
        z = np.array(readings)
        d0, d1 = z - mode0, z - mode1
        return 0.5 * (np.dot(d0, np.dot(precision0, d0)) - np.dot(d1, np.dot(precision1, d1)))

    return statistic


def nlrt(samples):
    """Return Algorithm 2's statistic, from 2 x 10,000 distances between autocorrelations."""
    clouds = [read("cloud0"), read("cloud1")]

    def statistic(readings):
        mean = sum(readings) / samples
        d = [value - mean for value in readings]
        sums = [sum(d[i] * d[i + lag] for i in range(samples - lag)) for lag in range(5)]
        summary = [value / sums[0] for value in sums[1:]]
        counts = []
        for cloud in clouds:
            count = 0
            for k in range(0, len(cloud), 4):
                distance = 0.0
                for value in summary:
                    difference = cloud[k] - value
                    distance += difference * difference
                    k += 1
                count += distance <= 0.01
            counts.append(count)
        return log((counts[1] + 0.1) / (counts[0] + 0.1))

    return statistic


def nlrt_ulab(samples):
    """Return the same function as `nlrt`, on ulab."""
    from ulab import numpy as np

    clouds = [np.array(read(f"cloud{i}")).reshape((10000, 4)) for i in (0, 1)]

    def statistic(readings):
        d = np.array(readings)
        d -= np.mean(d)
        summary = np.array([np.dot(d[:-lag], d[lag:]) for lag in (1, 2, 3, 4)]) / np.dot(d, d)
        counts = []
        for cloud in clouds:
            difference = cloud - summary
            counts.append(np.sum(np.sum(difference * difference, axis=1) <= 0.01))
        return log((counts[1] + 0.1) / (counts[0] + 0.1))

    return statistic
