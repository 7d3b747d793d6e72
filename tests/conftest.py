import os
import shutil
import subprocess
import sys
from contextlib import closing
from functools import cache

# Tests run in parallel, and BLAS threads on top of that only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("FIELDBIT_TOKEN", None)

import pytest
from filelock import FileLock
from hypothesis import settings

from tests.support.deployments import write_deployment
from tests.support.needs import program
from tests.support.services import Postgres, Server

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def micropython():
    return program("micropython", "the MicroPython Unix port (the `micropython` extra)")


@pytest.fixture(scope="session")
def cli():
    """Runs the real command. Fails on a traceback, and unless the exit status is as expected."""

    def run(*args, ok=True, **options):
        command = [sys.executable, "-m", "fieldbit", *map(str, args)]
        options.setdefault("stdin", None if "input" in options else subprocess.DEVNULL)
        done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
        assert "Traceback" not in done.stderr, done.stderr
        assert (done.returncode == 0) == ok, done.stdout + done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    """`built(name)` is "small" or an example, built once for all workers. Do not change it."""
    root = tmp_path_factory.getbasetemp()
    root = root.parent if os.environ.get("PYTEST_XDIST_WORKER") else root

    def get(name):
        from fieldbit_codegen.build import ensure_built
        from fieldbit_codegen.config.reading import read_config

        folder = root / f"built-{name}"
        with FileLock(f"{folder}.lock"):
            if name == "small":
                if not folder.exists():
                    write_deployment(folder)
            elif not folder.exists():
                from fieldbit.deployment.examples import write_example

                write_example(folder, name)
            ensure_built(folder, read_config(folder))
        return folder

    return get


@pytest.fixture
def small(built, tmp_path):
    """The small deployment, built, in a folder of this test's own."""
    return shutil.copytree(built("small"), tmp_path / "small")


@pytest.fixture(scope="session")
def postgres():
    with closing(Postgres()) as cluster:
        yield cluster


@pytest.fixture(params=["sqlite", "postgresql"])
def db(request, tmp_path):
    """The URL of an empty database of each kind."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/store.db"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def server(small, db):
    with Server(small, "--db", db) as running:
        yield running


@pytest.fixture(scope="session")
def experiment(built):
    """`experiment(test, profile)` is a test's compact form and its simulator, on Experiment 1."""
    from fieldbit_codegen.calibration.choice import Simulator, best_form
    from fieldbit_codegen.config.reading import read_config

    config = read_config(built("paper"))
    simulators = {name: Simulator(config.signal, p) for name, p in config.profiles.items()}

    @cache
    def get(test, name):
        # As in the examples: the paper's tests with its alpha, and the copula test without.
        simulator = simulators[name].changed({"alpha": None} if test == "copula" else {})
        return best_form(test, simulator).tables, simulator

    return get
