"""Alerts, from a real service to a real webhook and a real mail server."""

import json
import os
import re
import signal
from contextlib import closing

import pytest

from fieldbit.deployment.state.alert_state import read_alert_state
from tests.support.deployments import SENSORS, edit
from tests.support.places import box, feature, write_geography
from tests.support.receivers import MailServer, Webhook
from tests.support.services import Postgres, Server, ServerProcess, board_key, signed, wait_for
from tests.support.stores import current_window, store_on_time

MARKUP = "<img src=x> *[a](b)* {0} $HOME 地"
RULES = f"""
check_every = "1s"

[places]
{json.dumps(MARKUP, ensure_ascii=False)} = {{ x = 0.5, y = 0.5 }}

[areas.East]
outline = [[3.4, 0.4], [3.6, 0.4], [3.5, 0.6]]
"""


@pytest.fixture
def hook():
    with closing(Webhook()) as webhook:
        yield webhook


@pytest.fixture
def mail():
    with closing(MailServer()) as server:
        yield server


def set_up_alerts(folder, *receivers, rules='check_every = "1s"'):
    (folder / "secrets").mkdir(exist_ok=True)
    lines = ["# Whom to tell", *(receiver.address for receiver in receivers)]
    (folder / "secrets/alerts").write_text("\r\n".join(lines), "utf-8-sig")
    (folder / "alerts.toml").write_text(rules, "utf-8")


def wait_for_check(folder):
    """Wait for a whole check that begins after now, and for the delivery of its messages."""
    for _ in range(2):
        checked = read_alert_state(folder).store_checked_at
        wait_for(lambda checked=checked: read_alert_state(folder).store_checked_at != checked)
    wait_for(
        lambda: not any(queue.notifications for queue in read_alert_state(folder).queues.values())
    )


def report_health(server, sensor, **health):
    body = json.dumps({"decisions": [], "health": health}).encode()
    headers = signed(board_key(server.folder, sensor), sensor, body)
    server.http.post("/v1/decisions", content=body, headers=headers)


def kill_with_workers(server):
    for pid in [server.process.pid, *re.findall(r"Started server process \[(\d+)", server.log)]:
        os.kill(int(pid), signal.SIGKILL)


@pytest.mark.soak
def test_each_event_is_told_once_with_two_workers_and_through_a_kill(small, db, hook, mail):
    edit(small / "sensors.csv", "c,2", f"{MARKUP},2")
    set_up_alerts(small, hook, mail, rules=RULES)
    now, others = current_window(small), (MARKUP, "d", "e", "f")

    def start():
        server = ServerProcess(small, "--db", db, "--workers", 2, fresh=True)
        wait_for(lambda: server.log.count("startup complete") == 2)
        return server

    with start() as server:
        server.post(("a", now - 1, 1), ("b", now - 1, 1), *((s, now - 1, 0) for s in others))
        report_health(server, MARKUP, failed_readings=5, error="no reading: OSError(19)")
        wait_for_check(small)
        kill_with_workers(server)
    with start() as server:
        wait_for_check(small)
        assert "Cleared" not in hook.text
        server.post(*((sensor, now, 0) for sensor in ("a", "b", *others)))
        report_health(server, MARKUP)
        wait_for_check(small)
    for text in (hook.text, mail.text):
        for words in (
            f"Place {MARKUP} is in state 1",
            f"Place {MARKUP} is no longer in state 1",
            "Area East is in state 1",
            "Area East is no longer in state 1",
            f"Sensor {MARKUP} gets no readings (no reading: OSError(19))",
            f"Sensor {MARKUP} gets readings again",
        ):
            assert text.count(words) == 1, text
    assert not any("<img" in body for body in mail.bodies("html"))
    assert "hunter2" not in server.log + (small / "alerts/state.json").read_text()


def test_an_outage_is_one_message_and_a_backlog_or_a_replay_none(cli, small, hook):
    fleet = [f"s{number}" for number in range(60)]
    rows = "".join(f"{sensor},{1 + n / 30},2.9,point\n" for n, sensor in enumerate(fleet))
    (small / "sensors.csv").write_text(SENSORS + rows)
    set_up_alerts(small, hook, rules=RULES)
    now = current_window(small)
    with Server(small) as server:
        server.post(
            *((s, window, window % 2) for window in range(now - 500, now - 10) for s in "ab")
        )
        wait_for_check(small)
        assert not hook.messages
        store_on_time(small, None, *((sensor, now - 9, 0) for sensor in fleet))
        wait_for_check(small)
        assert [message["title"] for message in hook.messages] == [
            "Fieldbit alerts for small: 60 new"
        ]
        assert hook.text.count("has sent no bit") == 10 and "And 50 more." in hook.text
        assert cli("alerts", small).stdout.count("has sent no bit") == 60
        cli("exclude", small, "--sensor", "s0")
        wait_for_check(small)
        server.post(
            *((sensor, window, 0) for window in range(now - 8, now + 1) for sensor in fleet)
        )
        wait_for_check(small)
    assert [message["title"][27:] for message in hook.messages[1:]] == ["1 cleared", "59 cleared"]


@pytest.mark.soak
def test_a_dead_receiver_holds_up_no_post_and_no_other_and_is_told_later(small, hook, mail):
    set_up_alerts(small, hook, mail)
    hook.awake.clear()
    with Server(small) as server:
        edit(small / "deployment.toml", "kernel =", "kernal =")
        wait_for(lambda: hook.calls and "kernal" in mail.text)
        assert server.post(("a", 0, 1)).json()["stored"] == 1 and not hook.messages
        hook.status = 500
        hook.awake.set()
        assert "address 1 (json)" in wait_for(
            lambda: server.get("/v1/status")["problems"].get("alerts")
        )
        edit(small / "deployment.toml", "kernal =", "kernel =")
        wait_for(lambda: "in order again" in mail.text)
        hook.status = 200
        wait_for(lambda: server.get("/v1/status")["problems"] == {})
    assert [message["title"][27:] for message in hook.messages] == ["1 new, 1 cleared"]
    assert len(mail.messages) == 2


@pytest.mark.soak
def test_a_failed_store_is_told_once_and_clears_nothing_else(small, hook):
    set_up_alerts(small, hook)
    with closing(Postgres()) as cluster, Server(small, "--db", cluster.new_database()) as server:
        report_health(server, "a", battery_low=True, battery_volts=3.1)
        wait_for(lambda: "low battery (3.1 V)" in hook.text)
        cluster.crash()
        try:
            wait_for(lambda: "store cannot" in hook.text)
        finally:
            cluster.start()
        wait_for(lambda: "store works again" in hook.text)
    assert len(hook.messages) == 3 and hook.text.count("battery") == 1


def test_an_area_of_the_geography_is_told_in_the_deployments_words(small, hook):
    write_geography(small, feature("Low field", box(0.4, 0.4, 0.6, 0.6)))
    edit(small / "deployment.toml", "[map]", '[map]\nstates = ["dry", "wet"]\nunit = "%"')
    set_up_alerts(small, hook, rules='check_every = "1s"\n[areas."Low field"]')
    with Server(small) as server:
        server.post(*((sensor, current_window(small), 1) for sensor in "abcdef"))
        assert "Area Low field is wet (the field ≥ 0 %)" in wait_for(lambda: hook.text)


def test_references_that_say_to_fit_again_are_told(small, hook):
    set_up_alerts(small, hook)
    with Server(small) as server:
        server.post(*(("a", window, 1) for window in range(20)))
        server.post_references(*(("a", window, -2.0) for window in range(20)))
        wait_for(lambda: "time to fit again" in hook.text)
        server.post_references(*(("a", window, 2.0) for window in range(20)))
        wait_for(lambda: "no longer say" in hook.text)


def test_a_test_message_names_the_address_that_fails(cli, small, hook, mail):
    assert "nobody to tell" in cli("alerts", small, "--test", ok=False).stderr
    edit(small / "deployment.toml", '"small"', '"@everyone\\nBcc: x@example.org"')
    set_up_alerts(small, hook, mail)
    hook.status = 403
    done = cli("alerts", small, "--test", ok=False)
    assert "address 1 (json)" in done.stderr and "403" in done.stderr
    assert done.stdout == "Sent to address 2 (mailto).\n" and "Bcc" not in mail.messages[0]

    hook.status = 200
    cli("alerts", small, "--test", env={"FIELDBIT_ALERTS": f"mmost://{hook.place}/token"})
    assert "everyone" in hook.messages[0]["text"] and "@everyone" not in hook.messages[0]["text"]
    stderr = cli("serve", small, env={"FIELDBIT_ALERTS": "hunter2@example.org"}, ok=False).stderr
    assert "address 1 is no URL" in stderr and "hunter2" not in stderr


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ("confidence = 90", "confidence"),
        ("[areas.bog]", "no area of that name"),
        ("[place]", "did you mean 'places'"),
        ("places.weir = { x = 50, y = 1 }", "places.weir: lies far"),
        ("areas.bog.outline = [[0, 0], [1, 1], [1, 0], [0, 1]]", "areas.bog.outline"),
    ],
)
def test_a_mistake_in_the_rules_is_named(cli, small, rules, words):
    (small / "alerts.toml").write_text(rules)
    assert words in cli("alerts", small, ok=False).stderr
