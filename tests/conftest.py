import gc
import os
import shutil
from contextlib import closing
from functools import cache
from unittest import mock

# Tests run in parallel, and BLAS threads on top of that only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("FIELDBIT_TOKEN", None)

import pytest
from filelock import FileLock
from hypothesis import HealthCheck, settings

from fieldbit.deployment.examples import write_example
from fieldbit_codegen.build import ensure_built
from fieldbit_codegen.calibration.selection import CALIBRATION_WINDOWS, Simulator, best_form
from fieldbit_codegen.config.load import read_config
from tests.support.commands import run_command
from tests.support.deployments import write_deployment
from tests.support.lengths import soak
from tests.support.needs import program
from tests.support.services import Postgres, Server, ServerProcess
from tests.support.weather import fit_network

FULL_WINDOWS = dict(CALIBRATION_WINDOWS)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk all the imported libraries


@pytest.fixture(scope="session")
def micropython():
    return program("micropython", "the MicroPython Unix port (the `micropython` extra)")


@pytest.fixture(scope="session")
def cli():
    """`cli(*args, ok=True, env=None, input="")` has `stdout`, `stderr` and `returncode`."""
    return run_command


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    """`built(name)` is "small", "learned" or an example, built once for all workers. Do not change
    it. "learned" is fitted to the pilot of `weather.NETWORK`.
    """
    root = tmp_path_factory.getbasetemp()
    root = root.parent if os.environ.get("PYTEST_XDIST_WORKER") else root

    def get(name):
        folder = root / f"built-{name}"
        # At full size, even if the first test to ask has quick builds.
        with FileLock(f"{folder}.lock"), mock.patch.dict(CALIBRATION_WINDOWS, FULL_WINDOWS):
            if name == "small":
                if not folder.exists():
                    write_deployment(folder)
            elif name == "learned":
                if not folder.exists():
                    fit_network(folder)
            elif not folder.exists():
                write_example(folder, name)
            ensure_built(folder, read_config(folder))
        return folder

    return get


@pytest.fixture
def singapore(tmp_path):
    """The Singapore example, not built, in a folder of this test's own."""
    write_example(tmp_path / "singapore", "singapore")
    return tmp_path / "singapore"


@pytest.fixture
def small(built, tmp_path):
    """The small deployment, built, in a folder of this test's own."""
    return shutil.copytree(built("small"), tmp_path / "small")


@pytest.fixture
def learned(built, tmp_path):
    """A deployment with the learned test, in a folder of this test's own. `later.csv` in it has
    the days after its pilot, with the truth at every station.
    """
    return shutil.copytree(built("learned"), tmp_path / "learned")


@pytest.fixture
def quick_builds(monkeypatch):
    """Tables built in this process are calibrated on a tenth of the usual windows."""
    for kind, count in CALIBRATION_WINDOWS.items():
        monkeypatch.setitem(CALIBRATION_WINDOWS, kind, count // 10)


@pytest.fixture(params=["quick", soak("full")])
def rebuilds(request):
    """For a test whose outcome rests on tables that it builds: quick ones, and full in a soak."""
    if request.param == "quick":
        request.getfixturevalue("quick_builds")


@pytest.fixture(scope="session")
def postgres():
    with closing(Postgres()) as cluster:
        yield cluster


@pytest.fixture(params=["sqlite", soak("postgresql")])
def db(request, tmp_path):
    """The URL of an empty database of each kind. See also `on_both_stores`."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/store.db"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def server(small, db):
    with Server(small, "--db", db) as running:
        yield running


@pytest.fixture
def server_process(small, db):
    with ServerProcess(small, "--db", db) as running:
        yield running


@pytest.fixture(scope="session", params=[6000, soak(None, id="full")])
def experiment(request, tmp_path_factory):
    """`experiment(test, profile)` is a test's compact form and its simulator, on Experiment 1."""
    write_example(folder := tmp_path_factory.mktemp("experiment"), "paper")
    config = read_config(folder)
    simulators = {
        name: Simulator(config.signal, p, request.param) for name, p in config.profiles.items()
    }

    @cache
    def get(test, name):
        # As in the examples: the paper's tests with its alpha, and the copula test without.
        simulator = simulators[name].with_settings({"alpha": None} if test == "copula" else {})
        return best_form(test, simulator).tables, simulator

    return get
