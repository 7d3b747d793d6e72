"""A real service and a real PostgreSQL cluster, each on a loopback socket."""

import glob
import hmac
import json
import os
import re
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from unittest import mock
from urllib.parse import quote

import httpx

from fieldbit.service import server
from tests.support.commands import run_command
from tests.support.forks import FORKS, ForkedCommand
from tests.support.lengths import PATIENCE
from tests.support.needs import require

TOKEN = "token-of-the-tests"
WITH_TOKEN = os.environ | {"FIELDBIT_TOKEN": TOKEN}


def free_port():
    """Return a loopback port that is free at the moment."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for(condition):
    """Call `condition` until it returns a true value, and return that. Fail after PATIENCE."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.03)
    return value


class _Operator:
    """Talks to a service with its token."""

    def _connect(self, url):
        self.url, self.port = url, httpx.URL(url).port
        self.http = httpx.Client(
            base_url=url,
            headers={"Authorization": f"Bearer {TOKEN}"},
            timeout=PATIENCE,
            trust_env=False,
            verify=False,  # it is plain http, and loading the certificates takes a while
        )

    def post(self, *decisions):
        """Post decisions. Each is a dict, or (sensor, window, bit) with an optional tables id."""
        keys = "sensor", "window", "bit", "tables"
        items = [dict(zip(keys, d, strict=False)) if isinstance(d, tuple) else d for d in decisions]
        return self.http.post("/v1/decisions", json={"decisions": items})

    def post_references(self, *references):
        """Post references. Each is a dict, or (sensor, window, value)."""
        keys = "sensor", "window", "value"
        items = [dict(zip(keys, r, strict=True)) if isinstance(r, tuple) else r for r in references]
        return self.http.post("/v1/references", json={"references": items})

    def get(self, path, **parameters):
        """Return the JSON of a GET that must succeed."""
        answer = self.http.get(path, params=parameters)
        assert answer.status_code == 200, answer.text
        return answer.json()

    def stored(self):
        """Return every stored decision, as (sensor, window, bit)."""
        rows = [line.split(",") for line in self.http.get("/v1/decisions.csv").text.splitlines()]
        return [(sensor, int(window), int(bit)) for sensor, window, bit, *_ in rows[1:]]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class Server(_Operator):
    """The service on a thread of this process, with the options of `fieldbit serve`.

    Its maps are made in a process of their own as usual, but a forked one, which starts faster.
    """

    def __init__(self, folder, *options, port=0):
        self.folder = folder
        with mock.patch.object(server, "serve") as serve:
            run_command("serve", folder, *options, env=WITH_TOKEN)
        settings = serve.call_args.args[0]
        with ExitStack() as stack:
            stack.enter_context(mock.patch("multiprocessing.get_context", return_value=FORKS))
            with mock.patch.dict(os.environ, FIELDBIT_TOKEN=TOKEN):
                self._connect(stack.enter_context(server.serve_in_background(settings, port)))
            stack.enter_context(self.http)
            self.close = stack.pop_all().close


class ServerProcess(_Operator):
    """`fieldbit serve` in a process of its own, for tests of its log, its counters or its death.

    `fresh` starts a new Python, which takes seconds, and ends as a user's does.
    `--workers` needs it.
    """

    def __init__(self, folder, *options, port=0, fresh=False, wait=True):
        self.folder, self.http = folder, None
        self._log = folder / f"serve-{secrets.token_hex(4)}.log"
        args = list(map(str, ["serve", folder, "--port", port, *options]))
        with self._log.open("w") as log:
            if fresh:
                command = [sys.executable, "-m", "fieldbit", *args]
                self.process = subprocess.Popen(command, stdout=log, stderr=log, env=WITH_TOKEN)
            else:
                self.process = ForkedCommand(args, self._log, WITH_TOKEN)
        if wait:
            self.wait()

    @property
    def log(self):
        return self._log.read_text()

    def wait(self):
        """Wait until the service has started, connect to it, and return `self`."""

        def started():
            assert self.process.poll() is None, self.log
            return "startup complete" in self.log and re.search(r"http://\S+", self.log)

        self._connect(wait_for(started)[0])
        return self

    def close(self):
        if self.http:
            self.http.close()
        self.process.terminate()
        try:
            self.process.wait(PATIENCE)
        finally:
            self.process.kill()


def board_key(folder, sensor, generation=1):
    """Return a board's key. This and `signed` follow docs/protocol.md, not the service's code."""
    secret = bytes.fromhex(json.loads((folder / "secrets/keys.json").read_text())["secret"])
    return hmac.digest(secret, f"fieldbit key\n{generation}\n{sensor}".encode(), "sha256")


def signed(key, sensor, body, route="POST /v1/decisions", generation=1):
    """Return the header with which a board would sign this request."""
    nonce = secrets.token_hex(8)
    signature = hmac.digest(key, f"{route}\n{nonce}\n".encode() + body, "sha256").hex()
    return {"Authorization": f"Fieldbit {quote(sensor, safe='')}:{generation}:{nonce}:{signature}"}


class Postgres:
    """A throw-away PostgreSQL cluster on a loopback port."""

    def __init__(self):
        pg_ctl = shutil.which("pg_ctl") or max(
            glob.glob("/usr/lib/postgresql/*/bin/pg_ctl"), default=None
        )
        self._bin = Path(require(pg_ctl, "PostgreSQL (Debian's postgresql)")).resolve().parent
        self._home, self.port = tempfile.mkdtemp(), free_port()
        # PostgreSQL refuses to run as root.
        self._user = "postgres" if os.geteuid() == 0 else None
        if self._user:
            shutil.chown(self._home, self._user)
        self._run("initdb", "--auth=trust", "--username=tests", "--encoding=UTF8", "--no-sync")
        self.start()

    def _run(self, program, *args):
        command = [self._bin / program, "-D", self._home, *args]
        subprocess.run(
            command, user=self._user, cwd=self._home, check=True, stdout=subprocess.DEVNULL
        )

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k ''"
        self._run(
            "pg_ctl", "start", f"--timeout={PATIENCE}", "-l", f"{self._home}/log", "-o", options
        )

    def crash(self):
        """Stop the cluster with no clean shutdown."""
        self._run("pg_ctl", "stop", f"--timeout={PATIENCE}", "--mode=immediate")

    def new_database(self, options=""):
        """Create a database, and return its URL. `options` are those of CREATE DATABASE."""
        import psycopg

        name = f"db{secrets.token_hex(4)}"
        address = f"postgresql://tests:hunter2@127.0.0.1:{self.port}"
        with psycopg.connect(f"{address}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name} {options}")
        return f"{address}/{name}"

    def close(self):
        self.crash()
        shutil.rmtree(self._home)
