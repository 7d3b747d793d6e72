"""References: posted, kept, mapped, exported, and compared with the boards beside them."""

import csv
import io
import json

import pandas as pd
import pytest

from fieldbit import SBlue
from fieldbit.deployment.folder import load
from fieldbit_codegen.output.manifest import read_manifest
from tests.support.deployments import edit
from tests.support.lengths import on_both_stores, soak
from tests.support.services import WITH_TOKEN, Server, ServerProcess, board_key, signed
from tests.support.weather import COLUMNS

WEIR = {"name": "weir", "x": 1.0, "y": 2.0, "window": 3, "value": -1.5}


def outcome(answer):
    receipt = answer.json()
    return receipt["stored"], receipt["duplicate"], [r["code"] for r in receipt["rejected"]]


@on_both_stores
def test_a_later_value_replaces_an_earlier_and_the_map_follows(server):
    assert outcome(server.post_references(("a", 3, 0.5), WEIR)) == (2, 0, [])
    assert outcome(server.post_references(("a", 3, 9), ("a", 3, 2), WEIR)) == (2, 1, [])
    at_a = {"sensor": "a", "x": 0.5, "y": 0.5, "window": 3, "value": 2}
    assert server.get("/v1/windows/3/references") == {"references": [at_a, WEIR]}
    assert outcome(server.post_references(at_a)) == (0, 1, [])

    # So far the window has no bits.
    [window] = server.get("/v1/windows")["windows"]
    assert (window["window"], window["reporting"], window["references"]) == (3, 0, 2)
    point = server.get("/v1/windows/latest/point", x=0.5, y=0.5)
    assert (point["latent"], point["risk"]) == pytest.approx((2, 0), abs=1e-3)

    server.post(("b", 3, 1), ("c", 3, 0))
    built, field = read_manifest(server.folder).profiles["point"], load(server.folder).config.field
    fusion = SBlue(
        field, [(3.5, 0.5), (2, 1.5)], built.p01, built.p11, references=[(0.5, 0.5), (1, 2)]
    )
    expected, point = (
        fusion.estimate([1, 0], (3, 1), [2, -1.5]),
        server.get("/v1/windows/3/point", x=3, y=1),
    )
    assert (point["latent"], point["risk"]) == pytest.approx((expected.latent, expected.risk))
    assert (point["reporting"], point["references"]) == (2, 2)


def test_each_bad_reference_is_refused_alone_and_says_why(server):
    bad = [
        ("malformed", 7),
        ("malformed", {"window": 3, "value": 1}),
        ("malformed", WEIR | {"sensor": "a"}),
        ("malformed", WEIR | {"name": "a\0b"}),
        ("malformed", WEIR | {"name": "x" * 129}),
        ("malformed", {"sensor": ["a"], "window": 3, "value": 1}),
        ("unknown_sensor", ("nobody", 3, 1)),
        ("bad_window", ("a", -1, 1)),
        ("future_window", ("a", 10**30, 1)),
        *(("bad_value", ("a", 3, value)) for value in (None, "7", True, 10**400, -9999.0)),
        ("bad_place", WEIR | {"x": None}),
    ]
    answer = server.post_references(*(item for _, item in bad), WEIR)
    assert outcome(answer) == (1, 0, [code for code, _ in bad])
    assert outcome(server.post_references()) == (0, 0, [])
    assert server.http.post("/v1/references", json={"decisions": []}).status_code == 422
    assert server.http.post("/v1/references", content='{"references": [NaN]}').status_code == 400


def test_only_the_token_may_post_them(small):
    body = json.dumps({"references": [{"sensor": "a", "window": 3, "value": 1}]}).encode()
    with Server(small, "--open-reads") as server:
        board = signed(board_key(small, "a"), "a", body, "POST /v1/references")
        for headers in (board, {"Authorization": "Bearer wrong"}):
            assert (
                server.http.post("/v1/references", content=body, headers=headers).status_code == 401
            )
        assert not server.get("/v1/windows")["windows"]


def test_they_outlast_a_kill_and_pin_the_schedule(cli, small, db):
    with ServerProcess(small, "--db", db) as server:
        server.post_references(WEIR)
        server.process.kill()
    with Server(small, "--db", db) as server:
        assert server.get("/v1/windows/3/references")["references"] == [WEIR]
    edit(small / "deployment.toml", '"1h"', '"2h"')
    refused = cli("map", small, "--db", db, "--out", small / "map.csv", ok=False)
    assert "schedule in deployment.toml has changed" in refused.stderr


def test_they_are_in_the_exports_and_stay_text(cli, small):
    odd = WEIR | {"name": "=Wehr ü", "window": 400}
    with Server(small) as server:
        server.post_references(*(("a", window, window / 8) for window in range(250)), odd)
        features = server.get("/v1/windows/400/field.geojson")["features"]
        text, picture = (
            server.http.get(f"/v1/{p}") for p in ("references.csv", "windows/400/field.png")
        )
        assert len(server.http.get("/v1/references.csv?from=10&to=12").text.splitlines()) == 3
    [marked] = [f for f in features if f["properties"]["kind"] == "reference"]
    assert marked["geometry"]["coordinates"] == [1, 2] and marked["properties"]["value"] == -1.5
    assert picture.content.startswith(b"\x89PNG")
    rows = list(csv.DictReader(io.StringIO(text.content.decode("utf-8-sig"))))
    assert [float(row["value"]) for row in rows] == [*(w / 8 for w in range(250)), -1.5]
    assert (rows[0]["sensor"], rows[-1]["name"]) == ("a", "'=Wehr ü")
    cli("map", small, "--references", "--out", small / "references.csv")
    assert (small / "references.csv").read_bytes() == text.content
    assert "0 sensors and 1 references" in cli("map", small, "--out", small / "map.tif").stdout


@pytest.mark.parametrize("drifted", [soak(False), True])
def test_a_reference_beside_a_board_says_when_to_fit_again(cli, learned, drifted):
    logs = pd.read_csv(learned / "later.csv")
    logs.assign(damp=logs.damp + 7 * drifted).to_csv(learned / "later.csv", index=False)
    with Server(learned) as server:
        assert server.get("/v1/agreement")["overall"] is None
        options = "--url", server.url, "--reference", "s0", "--reference", "s6"
        cli("replay", learned, learned / "later.csv", *COLUMNS, *options, env=WITH_TOKEN)
        agreement = server.get("/v1/agreement")
        assert agreement["refit"] == drifted == ("time to fit again" in agreement["advice"])
        assert [(s["sensor"], s["windows"]) for s in agreement["sensors"]] == [
            ("s0", 60),
            ("s6", 60),
        ]
        assert f"fieldbit_refit_due {drifted:.1f}" in server.http.get("/metrics").text
        if drifted:  # new tables start the comparison afresh
            edit(learned / "deployment.toml", "threshold = 62.0", "threshold = 63.0")
            cli("build", learned)
            assert server.get("/v1/agreement")["overall"] is None


def test_a_visit_counts_if_it_was_near_enough_to_a_board(small):
    with Server(small) as server:
        server.post(*(("a", window, 0) for window in range(20)))
        visits = [WEIR | {"x": 0.505, "y": 0.5, "window": w, "value": 1} for w in range(20)]
        server.post_references(*visits[:5], *(WEIR | {"window": w} for w in range(5, 20)))
        assert "It takes 14 windows" in server.get("/v1/agreement")["advice"]
        server.post_references(*visits)
        overall = server.get("/v1/agreement")["overall"]
    p11 = read_manifest(small).profiles["point"].p11
    assert overall == {"windows": 20, "wrong": 1, "expected": pytest.approx(1 - p11), "worse": True}
