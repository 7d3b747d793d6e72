"""The files in deploy/, each checked by the program that reads it."""

import os
import shutil
import socket
import ssl
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import pytest
import trustme

from fieldbit.service.settings import MAX_BATCH
from tests.support.deployments import edit
from tests.support.flashed import EXCHANGE, run_flashed
from tests.support.lengths import PATIENCE
from tests.support.needs import ROOT, program, require
from tests.support.services import TOKEN, Server, free_port, wait_for


@pytest.fixture
def files(tmp_path):
    return shutil.copytree(ROOT / "deploy", tmp_path / "deploy")


def run(*command, **options):
    """Run a command that must succeed, and return all that it printed."""
    result = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


@contextmanager
def running(*command):
    """Keep a command running for as long as the block lasts."""
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.terminate()


def wait_for_port(process, port):
    def listens():
        assert process.poll() is None
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True

    wait_for(listens)


def test_systemd_finds_no_fault_in_the_units(files):
    for unit in files.glob("*.service"):
        edit(unit, "/opt/fieldbit/bin", str(Path(sys.executable).parent))
    units = [*files.glob("*.service"), *files.glob("*.timer")]
    output = run(program("systemd-analyze"), "verify", "--man=no", *units)
    assert len(units) == 5 and "fieldbit" not in output


def test_a_board_and_an_operator_get_through_nginx(cli, small, files, tmp_path):
    nginx = require(shutil.which("nginx", path=os.environ["PATH"] + ":/usr/sbin"), "nginx")
    authority, port = trustme.CA(), free_port()
    authority.cert_pem.write_to_path(files / "ca.pem")
    issued = authority.issue_cert("localhost")
    issued.cert_chain_pems[0].write_to_path(files / "chain.pem")
    issued.private_key_pem.write_to_path(files / "key.pem")
    folders = "".join(
        f"{kind}_temp_path {files}/{kind};"
        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (files / "main.conf").write_text(
        f"daemon off; master_process off; pid {files}/pid; events {{}}"
        f"http {{ access_log off; {folders} include {files}/nginx.conf; }}"
    )
    with Server(small) as server:
        edit(files / "nginx.conf", "443", f"127.0.0.1:{port}")
        edit(files / "nginx.conf", ":8000", f":{server.port}")
        edit(files / "nginx.conf", "/etc/ssl/fieldbit", str(files))
        with running(nginx, "-e", "stderr", "-c", files / "main.conf") as process:
            wait_for_port(process, port)
            url, board = f"https://localhost:{port}", tmp_path / "board"
            cli("flash", small, "a", "--url", url, "--ca", files / "ca.pem", "--out", board)
            _, delivered, output, _ = run_flashed(board, EXCHANGE % "")
            assert delivered, output
            batch = [{"sensor": "b", "window": 3, "bit": 1, "note": "x" * 300}] * MAX_BATCH
            with httpx.Client(
                base_url=url,
                headers=server.http.headers,
                verify=ssl.create_default_context(cafile=files / "ca.pem"),
                trust_env=False,
                timeout=PATIENCE,
            ) as operator:
                assert operator.post("/v1/decisions", json={"decisions": batch}).json()["stored"]
                assert len(operator.get("/v1/decisions.csv").text.splitlines()) == 3


RULE_TEST = """
rule_files: [fieldbit-rules.yml]
tests:
  - interval: 1m
    input_series:
      - {{ series: '{series}', values: '{values}' }}
      - {{ series: 'fieldbit_sensors{{state="total"}}', values: '6x500' }}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{{alertstate="firing"}})
        eval_time: 7h
        exp_samples: [{expected}]
"""


@pytest.mark.soak
def test_each_prometheus_rule_fires_on_a_series_that_the_service_has(small, files):
    promtool = program("promtool", "promtool (Debian's prometheus)")
    (files / "fieldbit-token").write_text(TOKEN)
    run(promtool, "check", "config", files / "prometheus.yml")
    with Server(small) as server:
        server.post(("a", 0, 1), ("a", 0, 0))
        metrics = server.http.get("/metrics").text
    for name, series, bad, good in (
        ("Down", 'up{job="fieldbit"}', "0x500", "1x500"),
        ("Problem", 'fieldbit_problem{kind="store"}', "1x500", "0x500"),
        ("FailsRequests", 'fieldbit_request_seconds_count{status="503"}', "0+1x500", "7x500"),
        ("RefusesDecisions", 'fieldbit_decisions_total{outcome="conflict"}', "0+1x500", "7x500"),
        ("FleetSilent", 'fieldbit_sensors{state="silent"}', "2x500", "1x500"),
        ("BoardsUnwell", 'fieldbit_sensors{state="unhealthy"}', "1x500", "0x500"),
        ("RefitDue", "fieldbit_refit_due", "1x500", "0x500"),
    ):
        assert name == "Down" or series.removesuffix('status="503"}') in metrics
        firing = f"{{ labels: '{{alertname=\"Fieldbit{name}\"}}', value: 1 }}"
        for case, values, expected in (("bad", bad, firing), ("good", good, "")):
            text = RULE_TEST.format(series=series, values=values, expected=expected)
            (files / f"test-{name}-{case}.yml").write_text(text)
    run(promtool, "test", "rules", *files.glob("test-*.yml"))
