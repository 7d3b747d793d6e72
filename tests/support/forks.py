"""Processes that start in a moment, as forks of one that has already imported the service."""

import multiprocessing
import os
from subprocess import TimeoutExpired

from fieldbit.cli.main import main

FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(
    [
        "fieldbit.cli.main",
        "fieldbit.service.server",
        "fieldbit.maps.drawing",
        "fieldbit_codegen.build",
        "alembic.command",
        "pandas",  # which Arrow imports on its first use
        "psycopg",
        "pytest",  # which a fork imports again as the main module
        "uvloop",
    ]
)


class ForkedCommand:
    """The `fieldbit` command in a real process, with as much of `Popen` as the tests use."""

    def __init__(self, args, log, env):
        self._process = FORKS.Process(target=_run, args=(args, log, env))
        self._process.start()
        self.pid = self._process.pid
        self.terminate, self.kill = self._process.terminate, self._process.kill

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout):
        self._process.join(timeout)
        if self.poll() is None:
            raise TimeoutExpired("fieldbit", timeout)
        return self.poll()


def _run(args, log, env):
    os.environ.clear()
    os.environ.update(env)
    with open(log, "a") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    main(args)
