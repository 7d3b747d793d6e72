"""The webhooks, with The Things Stack's documented JSON and ChirpStack's own message types."""

import base64
import itertools
import json
import time
from contextlib import closing

import pytest
from chirpstack_api import integration
from google.protobuf.json_format import MessageToDict
from hypothesis import given, settings
from hypothesis import strategies as st

from fieldbit.deployment.state import credentials
from fieldbit_codegen.build import load_tables
from fieldbit_edge.firmware.lorawan_frames import health_frame
from tests.support.boards import state_of
from tests.support.deployments import SENSORS
from tests.support.lengths import on_both_stores, sized
from tests.support.receivers import Webhook
from tests.support.services import Server, wait_for
from tests.support.stores import current_window

EUI = "AC1F09FFFE000001"
ROUTES = "/v1/lorawan/things-stack", "/v1/lorawan/chirpstack?event=up"


def things_stack(name, payload, port, eui, when, snr):
    moment = time.strftime("%FT%T.014773143Z", time.gmtime(when))
    gateways = [
        {"gateway_ids": {"gateway_id": "far"}, "rssi": -130, "snr": -19},
        {"rssi": -101, "snr": snr},
    ]
    uplink = {
        "f_port": port,
        "frm_payload": base64.b64encode(payload).decode(),
        "rx_metadata": [
            {key: value for key, value in gateway.items() if value} for gateway in gateways
        ],
        "settings": {"data_rate": {"lora": {"bandwidth": 125000, "spreading_factor": 9}}},
        "received_at": moment,
    }
    return {
        "end_device_ids": {
            "device_id": name,
            "dev_eui": eui,
            "application_ids": {"application_id": "x"},
        },
        "received_at": moment,
        "uplink_message": {key: value for key, value in uplink.items() if value},
    }


def chirpstack(name, payload, port, eui, when, snr):
    event = integration.UplinkEvent(f_port=port, data=payload)
    event.device_info.device_name, event.device_info.dev_eui = name, eui.lower()
    event.time.FromSeconds(int(when))
    event.rx_info.add(rssi=-130, snr=-19)
    event.rx_info.add(rssi=-101, snr=snr)
    event.tx_info.modulation.lora.spreading_factor = 9
    return MessageToDict(event)


class Hook:
    """A network server's side of a webhook. `kind` is 0 for The Things Stack, 1 for ChirpStack."""

    def __init__(self, server, kind):
        self.server = server
        self.route = ROUTES[kind]
        self.tables = load_tables(server.folder, "point").ID
        self._make = (things_stack, chirpstack)[kind]
        self._times = itertools.count(1_780_000_000)

    def frame(self, newest, codes, tables=None):
        """Return a decision frame. `codes` are two bits for each window, newest first."""
        packed = int(codes.replace(" ", "").ljust(32, "0"), 2)
        return newest.to_bytes(3) + bytes.fromhex(tables or self.tables) + packed.to_bytes(4)

    def message(self, payload, name="a", port=1, eui="0102030405060708", snr=0):
        return self._make(name, payload, port, eui, next(self._times), snr)

    def post(self, message, **options):
        answer = self.server.http.post(self.route, content=json.dumps(message), **options)
        assert answer.status_code == 200, answer.text
        return answer.json()

    def send(self, *arguments, **options):
        return self.post(self.message(*arguments, **options))


@pytest.fixture(params=[0, 1], ids=["things stack", "chirpstack"])
def hook(request, small):
    with Server(small) as server:
        yield Hook(server, request.param)


@pytest.mark.parametrize("kind", [0, 1])
@on_both_stores
def test_repeated_and_reordered_messages_leave_the_same_state(server, kind):
    hook = Hook(server, kind)
    health_report = {
        "battery_volts": 3.31,
        "battery_low": True,
        "abstained_for": "wild",
        "resets": 300,
    }
    messages = [
        hook.message(health_frame({}, 0, 1), port=2, snr=9),
        hook.message(hook.frame(1, "11 10")),
        hook.message(hook.frame(17, "01 01 00 11" + "00" * 11 + "10")),
        hook.message(health_frame(health_report, 7, 2), port=2, snr=-11),
    ]
    receipts = [hook.post(messages[k]) for k in (3, 2, 2, 0, 1, 3, 1, 0)]
    assert [(receipt["stored"], receipt["duplicate"]) for receipt in receipts[1:3]] == [
        (2, 0),
        (0, 2),
    ]
    assert server.stored() == [("a", 0, 0), ("a", 1, 1), ("a", 2, 0), ("a", 14, 1)]
    state = state_of(server)
    assert (state["last_window"], state["dropped"], state["needs_flash"]) == (14, 7, False)
    assert state["troubles"] == ["abstaining", "low_battery", "weak_signal"]
    signal = {"rssi": -101, "snr": -11, "margin": 1.5, "abstaining": 2, "tables": hook.tables}
    assert (health_report | signal | {"resets": 255}).items() <= state["health"].items()


def test_a_device_is_found_by_its_dev_eui_or_else_by_its_name(hook):
    rows = [f"{row}," for row in SENSORS.replace("\nc,", "\nNorth-1,").splitlines()]
    rows[0] += "dev_eui"
    rows[2] += bytes.fromhex(EUI).hex(":")
    (hook.server.folder / "sensors.csv").write_text("\n".join(rows))
    for window, (name, eui) in enumerate([("a", EUI), ("a", ""), ("north-1", "0" * 16)]):
        hook.send(hook.frame(window, "11"), name, eui=eui)
    assert hook.server.stored() == [("b", 0, 1), ("a", 1, 1), ("North-1", 2, 1)]
    assert (
        state_of(hook.server, "b")["health"]["snr"] == 0 and not state_of(hook.server)["troubles"]
    )


def test_a_bad_frame_stores_nothing_and_is_counted_and_shown(hook):
    server, good = hook.server, hook.frame(20, "11 10")
    cases = [
        *(
            (hook.message(frame), "malformed")
            for frame in (b"", good[:10], good + b"\0", good * 999)
        ),
        (json.loads(json.dumps(hook.message(b"ABC")).replace("QUJD", "é!")), "malformed"),
        (hook.message(b"\xff" * 10, port=2), "malformed"),
        (hook.message(hook.frame(0, "11 11")), "bad_window"),
        (hook.message(hook.frame(current_window(server.folder) + 3, "11" * 16)), "future_window"),
        (hook.message(good, "<b>\0"), "unknown_sensor"),
        (hook.message(hook.frame(20, "01", "0badc0de")), "unknown_tables"),
    ]
    for message, code in cases:
        for _ in range(2):
            assert [rejection["code"] for rejection in hook.post(message)["rejected"]] == [code]
    fleet, state = server.get("/v1/sensors"), state_of(server)
    assert not server.stored() and state["last_seen"] is None
    assert fleet["refused_frames"] == 10 and "'<b>\\x00'" in fleet["unknown_device"]
    assert (
        state["troubles"] == ["refused_frames"] and "tables id" in state["health"]["frame_refusal"]
    )
    assert 'fieldbit_frames_total{outcome="bad_window"}' in server.http.get("/metrics").text
    hook.send(good)
    assert (state_of(server)["troubles"], state_of(server)["health"]["refused_frames"]) == ([], 9)
    assert hook.send(hook.frame(21, "11 10"))["rejected"][0]["code"] == "conflict"
    assert server.stored() == [("a", 19, 0), ("a", 20, 1), ("a", 21, 1)]


def test_other_events_and_ports_are_accepted_and_ignored(hook):
    server, good = hook.server, hook.frame(20, "11")
    assert hook.send(good, port=3)["ignored"] and hook.send(b"", "stranger", port=0)["ignored"]
    joined = {"end_device_ids": {"device_id": "a"}, "join_accept": {"session_key_id": "AA=="}}
    assert Hook(server, 0).post(joined)["ignored"]
    other = Hook(server, 1)
    other.route = other.route.replace("=up", "=txack")
    assert other.send(good)["ignored"]
    assert (
        "go to /v1/lorawan/chirpstack" in server.http.post(ROUTES[0], json=other.message(good)).text
    )
    assert not server.stored() and not server.get("/v1/sensors")["refused_frames"]


@sized("examples", 25, 600)
def test_no_message_gives_a_5xx(hook, examples):
    leaves = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=9)
    junk = st.recursive(
        leaves | st.just("0001-01-01T00:00:00"), lambda children: st.lists(children, max_size=2)
    )

    def spoil(node, data):
        if isinstance(node, dict | list) and node and data.draw(st.integers(0, 5)):
            key = data.draw(
                st.sampled_from(list(node) if isinstance(node, dict) else range(len(node)))
            )
            node[key] = spoil(node[key], data)
            return node
        return data.draw(junk)

    @settings(max_examples=examples)
    @given(st.binary(min_size=9, max_size=12), st.integers(1, 2), st.data())
    def check(payload, port, data):
        body = json.dumps(spoil(hook.message(payload, port=port), data))
        assert hook.server.http.post(hook.route, content=body).status_code in (200, 400, 422)

    check()
    assert not hook.server.stored() and hook.server.get("/v1/sensors")["total"] == 6


def test_the_uplink_token_can_post_frames_and_nothing_else(hook):
    server, path = hook.server, credentials.uplink_token_path(hook.server.folder)
    only = {"Authorization": f"Bearer {path.read_text().strip()}"}
    message = hook.message(hook.frame(0, "11"))
    assert hook.post(message, headers=only)["stored"] == 1
    routes = server.get("/openapi.json")["paths"]
    routes |= {
        f"/page/{name}": ["get"] for name in ("versions", "setting", "windows", "layer", "sensor")
    }
    for route, methods in routes.items():
        if route not in ("/healthz", "/v1/time") and "lorawan" not in route:
            for method in methods:
                address = route.format(n=0, kind="csv")
                assert server.http.request(method, address, headers=only).status_code == 401, route
    path.write_text("another")
    assert server.http.post(hook.route, json=message, headers=only).status_code == 401


def test_lost_frames_are_no_silence_but_trouble_is_told(small):
    with closing(Webhook()) as receiver:
        (small / "secrets").mkdir(exist_ok=True)
        (small / "secrets/alerts").write_text(receiver.address)
        (small / "alerts.toml").write_text('check_every = "1s"')
        with Server(small) as server:
            hook, now = Hook(server, 0), current_window(small)
            hook.send(hook.frame(now - 6, "11"))
            hook.send(hook.frame(now - 12, "01 01 11"), "b")
            hook.send(health_frame({"battery_volts": 2.9, "battery_low": True}, 0, 1), port=2)
            hook.send(b"?", "c")
            assert [state_of(server, name)["silent"] for name in "ab"] == [False, True]
            for words in (
                "a has a low battery (2.9 V)",
                "b abstains",
                "c has its frames refused (the",
            ):
                wait_for(lambda words=words: f"Sensor {words}" in receiver.text)
