"""Runs the `fieldbit` command in this process, as if it had one of its own."""

import io
import logging
import os
import sys
import warnings
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from subprocess import CompletedProcess
from unittest import mock

from fieldbit.cli.main import main

_HIDDEN_BY_PYTHON = DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning


def run_command(*args, ok=True, env=None, input=""):
    """Fails on a traceback, and unless the exit status is as expected. `env` is the whole of it."""
    args, stdout, stderr = list(map(str, args)), io.StringIO(), io.StringIO()
    with (
        mock.patch.dict(os.environ, env or {}, clear=env is not None),
        mock.patch("sys.stdin", io.StringIO(input)),
        redirect_stdout(stdout),
        redirect_stderr(stderr),
        _complaints_on(stderr),
    ):
        status = _exit_status(args)
    done = CompletedProcess(args, status, stdout.getvalue(), stderr.getvalue())
    assert "Traceback" not in done.stderr, done.stderr
    assert (done.returncode == 0) == ok, done.stdout + done.stderr
    return done


def _exit_status(args):
    try:
        main(args)
    except SystemExit as stop:
        if isinstance(stop.code, str):
            print(stop.code, file=sys.stderr)
            return 1
        return stop.code or 0
    return 0


@contextmanager
def _complaints_on(stream):
    """The warnings and log lines that a user would see, which pytest keeps to itself."""

    def show(message, category, filename, lineno, file=None, line=None):
        stream.write(warnings.formatwarning(message, category, filename, lineno, line))

    handler = logging.StreamHandler(stream)
    handler.setLevel(logging.WARNING)
    with warnings.catch_warnings(), mock.patch.object(logging.root, "handlers", [handler]):
        for category in _HIDDEN_BY_PYTHON:
            warnings.simplefilter("ignore", category)
        warnings.showwarning = show
        yield
