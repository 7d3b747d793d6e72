"""What `make test` runs, what it leaves to `make soak`, and how long either waits."""

import pytest

# Seconds. It only keeps a broken test from hanging, so no machine is too slow for it.
PATIENCE = 900


def soak(*values, id=None):
    """One case of a parametrised test or fixture, which only `make soak` runs."""
    return pytest.param(*values, marks=pytest.mark.soak, id=id)


def sized(name, short, long):
    """Gives a test its argument `name`: `short` in `make test`, and `long` in `make soak`."""
    return pytest.mark.parametrize(name, [short, soak(long)])


# For a test of the statements themselves, which `make test` runs on PostgreSQL too.
on_both_stores = pytest.mark.parametrize("db", ["sqlite", "postgresql"], indirect=True)
