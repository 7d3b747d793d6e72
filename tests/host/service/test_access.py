"""Credentials, limits, and requests that make no sense."""

import hmac
import json
import subprocess

import httpx
import pytest

from fieldbit.service.settings import BURST_REQUESTS, MAX_BATCH, MAX_BODY_BYTES
from tests.support.lengths import PATIENCE
from tests.support.needs import program
from tests.support.services import TOKEN, Server, board_key, signed

BODY = json.dumps({"decisions": [{"sensor": "a", "window": 1, "bit": 1}]}).encode()


def send(server, headers, body=BODY):
    return httpx.post(
        f"{server.url}/v1/decisions",
        content=body,
        headers=headers,
        trust_env=False,
        timeout=PATIENCE,
    )


def read_routes(server):
    paths = server.get("/openapi.json")["paths"]
    return [
        path.format(n=0, kind="csv") + "?x=0&y=0" for path, verbs in paths.items() if "get" in verbs
    ]


def test_a_board_posts_for_itself_and_gets_an_answer_signed_for_its_request(server):
    key = board_key(server.folder, "a")
    headers = signed(key, "a", BODY)
    answer = send(server, headers)
    message = f"answer\n{headers['Authorization'][-64:]}\n".encode() + answer.content
    assert answer.headers["Fieldbit-Signature"] == hmac.digest(key, message, "sha256").hex()
    assert server.stored() == [("a", 1, 1)]


def test_a_missing_wrong_or_other_credential_stores_and_reveals_nothing(server_process):
    server = server_process
    server.post(("c", 0, 1))
    a, b = (board_key(server.folder, sensor) for sensor in "ab")
    wrong = [
        {},
        {"Authorization": "Bearer wrong"},
        {"Authorization": f"Basic {TOKEN}"},
        signed(b, "a", BODY),
        signed(a, "nobody", BODY),
        signed(a, "a", BODY + b" "),
        signed(a, "a", BODY, route="GET /v1/time"),
        signed(board_key(server.folder, "a", 2), "a", BODY, generation=2),
    ]
    answers = [send(server, headers) for headers in wrong]
    assert {(answer.status_code, answer.text) for answer in answers} == {(401, answers[0].text)}
    assert send(server, signed(b, "b", BODY)).status_code == 403
    assert server.stored() == [("c", 0, 1)]
    with httpx.Client(base_url=server.url, trust_env=False, timeout=PATIENCE) as stranger:
        for path in read_routes(server):
            is_open = path.startswith(("/healthz", "/v1/time"))
            for headers in (*wrong[:3], signed(a, "a", b"", f"GET {path.partition('?')[0]}")):
                assert stranger.get(path, headers=headers).status_code == (
                    200 if is_open else 401
                ), path
    assert TOKEN not in server.log and a.hex() not in server.log and "hunter2" not in server.log


def test_open_reads_opens_no_writes(small):
    with Server(small, "--open-reads") as server:
        server.post(("c", 0, 1))
        assert {
            httpx.get(server.url + path, trust_env=False, timeout=PATIENCE).status_code
            for path in read_routes(server)
            if not path.startswith("/v1/readings.csv")  # which always needs the token
        } == {200}
        assert send(server, {}).status_code == 401


def test_one_key_is_replaced_without_a_restart(small, cli, tmp_path):
    with Server(small) as server:
        lost = board_key(small, "a")
        cli("flash", small, "a", "--new-key", "--url", server.url, "--out", tmp_path / "board")
        assert send(server, signed(lost, "a", BODY)).status_code == 401
        assert (
            send(server, signed(board_key(small, "a", 2), "a", BODY, generation=2)).status_code
            == 200
        )
        assert (
            send(
                server, signed(board_key(small, "b"), "b", b'{"decisions":[]}'), b'{"decisions":[]}'
            ).status_code
            == 200
        )


def test_each_limit_has_its_refusal(small):
    bodies = [
        (b"{", 400, "not JSON"),
        (b'{"decisions": [NaN]}', 400, "not JSON"),
        (b"[]", 422, "decisions"),
        (b'{"decisions": [], "dropped": -1}', 422, "count"),
        (b'{"decisions":' + b"[" * 100_000, 422, "nested"),
        (json.dumps({"decisions": [0] * (MAX_BATCH + 1)}).encode(), 413, "batch"),
        (b" " * (MAX_BODY_BYTES + 1), 413, "bytes"),
        (iter([b" " * MAX_BODY_BYTES, b" "]), 413, "bytes"),
        (json.dumps({"decisions": [{"sensor": '\\"' + "[" * 99}]}).encode(), 200, "bad_bit"),
    ]
    with Server(small, "--rate-limit", 0.001) as server:
        for body, status, words in bodies:
            answer = server.http.post("/v1/decisions", content=body)
            assert (answer.status_code, words in answer.text) == (status, True), answer.text
        assert "cells" in server.http.get("/v1/windows/0/field?nx=5000&ny=5000").text

        def ask(sensor):
            return server.http.get(
                "/v1/time", headers=signed(keys[sensor], sensor, b"", "GET /v1/time")
            )

        keys = {sensor: board_key(small, sensor) for sensor in "ab"}
        assert {ask("a").status_code for _ in range(BURST_REQUESTS)} == {200}
        assert [
            ask("a").status_code,
            ask("b").status_code,
            server.post(("a", 0, 1)).status_code,
        ] == [429, 200, 200]


@pytest.mark.soak
def test_schemathesis_finds_no_server_error(server_process, tmp_path):
    server = server_process
    server.post(("a", 0, 1), ("b", 1, 0))
    command = [program("schemathesis"), "run", f"{server.url}/openapi.json", "--seed", "1"]
    command += [
        "--checks",
        "not_a_server_error,response_schema_conformance",
        "--max-examples",
        "40",
    ]
    command += ["--phases", "coverage,fuzzing", "--request-timeout", str(PATIENCE)]
    command += ["--suppress-health-check", "too_slow", "--header", f"Authorization: Bearer {TOKEN}"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-1000:]
    assert "Traceback" not in server.log
