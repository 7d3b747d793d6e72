"""Runs the service: in this process, in several, or beside a simulation."""

import asyncio
import copy
import os
import signal
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import uvicorn
from fastapi import FastAPI

from fieldbit.deployment.alert_rules import read_addresses
from fieldbit.service.alerts import delivery
from fieldbit.service.app import SETTINGS_VARIABLE, create_app
from fieldbit.service.settings import Settings
from fieldbit_codegen.common.errors import UserError

_SHUTDOWN_TIMEOUT_SECONDS = 10  # for the requests that are under way
_MAX_WAITING_CONNECTIONS = 2048
_STARTUP_POLL_SECONDS = 0.01


def _uvicorn_options(level: str) -> dict[str, Any]:
    """Return uvicorn's options, with one log at this level for both uvicorn and Fieldbit."""
    log_config = copy.deepcopy(uvicorn.config.LOGGING_CONFIG)
    log_config["formatters"]["default"]["fmt"] = "%(asctime)s %(levelprefix)s %(message)s"
    log_config["loggers"]["fieldbit"] = {"handlers": ["default"], "level": level.upper()}
    # No access log: a line for every post would hide the other lines. /metrics counts requests.
    return {
        "log_config": log_config,
        "log_level": level,
        "access_log": False,
        "proxy_headers": False,
        "timeout_graceful_shutdown": _SHUTDOWN_TIMEOUT_SECONDS,
    }


def _listen(host: str, port: int) -> tuple[socket.socket, str]:
    """Return a listening socket and its URL. Port 0 takes any free port."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server(
            (host, port), family=family, backlog=_MAX_WAITING_CONNECTIONS
        )
    except OSError as error:
        cause = "no such address"
        if error.errno and error.errno > 0:  # a failed name look-up has a negative number
            # Shorten "Address already in use (while attempting to bind on ...)" to its first part.
            # os.strerror would give that part too, but not for Windows' socket errors.
            cause = str(error.strerror).partition(" (while attempting")[0]
        raise UserError(
            f"Cannot listen on {host}:{port} ({cause}); try another --host or --port."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    url_host = f"[{host}]" if family == socket.AF_INET6 else host
    return listener, f"http://{url_host}:{listener.getsockname()[1]}"


def serve(
    settings: Settings, host: str, port: int, workers: int, ready: Callable[[str], None]
) -> None:
    """Serve until interrupted, in `workers` processes.

    `ready` is called with the URL before the serving begins. A mistake in the deployment, its
    alerts' addresses or the store raises UserError before `ready` is called.
    """
    if settings.alerts:
        delivery.check_addresses(read_addresses(settings.folder))
    app = create_app(settings)
    listener, url = _listen(host, port)
    ready(url)
    if workers == 1:
        _serve_in_this_process(app, listener)
        return
    # With several workers, `app` and `listener` have only served to find mistakes early. Close
    # both, since uvicorn makes a new socket, and a new application in each worker.
    asyncio.run(app.state.service.close())
    port = listener.getsockname()[1]  # the port that was chosen, if `port` was 0
    listener.close()
    _serve_in_workers(settings, host, port, workers)


def _serve_in_this_process(app: FastAPI, listener: socket.socket) -> None:
    """Serve on the socket until Ctrl-C or SIGTERM."""
    # uvicorn catches SIGINT or SIGTERM, shuts down, and then raises the same signal again. Make
    # SIGTERM raise KeyboardInterrupt, as SIGINT does, so that both signals end in a normal exit.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        uvicorn.Server(uvicorn.Config(app, **_uvicorn_options(level="info"))).run([listener])


def _serve_in_workers(settings: Settings, host: str, port: int, workers: int) -> None:
    """Serve in several processes, which get their settings through the environment."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as counters_folder:
        # The workers keep their Prometheus counters in this folder, so /metrics can sum them.
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = counters_folder
        os.environ[SETTINGS_VARIABLE] = settings.model_dump_json()
        factory = "fieldbit.service.app:app_from_environment"
        uvicorn.run(
            factory,
            factory=True,
            host=host,
            port=port,
            workers=workers,
            **_uvicorn_options(level="info"),
        )


@contextmanager
def serve_in_background(settings: Settings, port: int = 0) -> Iterator[str]:
    """Serve on loopback, on another thread, for as long as the block lasts. Yield the URL."""
    server = uvicorn.Server(
        uvicorn.Config(create_app(settings), **_uvicorn_options(level="warning"))
    )
    listener, url = _listen("127.0.0.1", port)
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        while thread.is_alive() and not server.started:
            time.sleep(_STARTUP_POLL_SECONDS)
        yield url
    finally:
        server.should_exit = True
        thread.join()
        listener.close()
