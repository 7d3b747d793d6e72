"""`place --instrument` and `place --visits`."""

import json

import pytest

from tests.support.pilots import write_pilot


def test_init_and_place_name_the_same_site_before_there_is_a_model(cli, tmp_path):
    sites, farm = tmp_path / "sites.csv", tmp_path / "farm"
    sites.write_text("id,x,y\nwest,1000,500\n[red]middle,1200,500\neast,1400,500\n")
    made = cli("init", farm, "--sites", sites, "--start", "2026-01-01T00:00Z", "--period", "1d")
    assert "instrument beside '[red]middle'" in made.stdout
    assert "instrument beside '[red]middle'" in cli("place", farm, "--instrument").stdout
    assert "no model yet" in cli("place", farm, "--visits", 3, ok=False).stderr


def test_a_model_with_no_history_ranks_instruments_but_not_visits(cli, small):
    advice = json.loads(cli("place", small, "--instrument", "--json").stdout)
    shares = [site["wrong"] for site in advice["sites"]]
    assert shares == sorted(shares)
    assert 0 < shares[0] < shares[-1] < advice["wrong_without"]
    assert (
        f"best site is {advice['sites'][0]['sensor']!r}"
        in cli("place", small, "--instrument").stdout
    )
    assert "`fieldbit fit` again" in cli("place", small, "--visits", 3, ok=False).stderr


def test_visits_go_to_the_sites_that_had_no_instrument(cli, learned):
    options = "place", learned, "--visits", 20, "--from"
    advice = json.loads(cli(*options, "2025-04-20", "--json").stdout)
    assert advice["window"] == 109
    assert {visit["sensor"] for visit in advice["visits"]} == {f"s{i}" for i in range(1, 12, 2)}
    assert advice["visits"][-1]["wrong"] < advice["wrong_without"]
    assert cli(*options, 109).stdout.count("never visited") == 6
    assert "before the last window that was fitted" in cli(*options, 50, ok=False).stderr


def test_a_visit_in_the_store_sends_the_next_one_elsewhere(cli, learned, tmp_path):
    options = "place", learned, "--visits", 12, "--from", "2025-04-20", "--json"
    first = json.loads(cli(*options).stdout)["visits"][0]["sensor"]
    sheet = tmp_path / "visits.csv"
    sheet.write_text(f"sensor,time,value\n{first},2025-04-19T14:00Z,62\n")
    cli("references", learned, sheet)
    visits = json.loads(cli(*options).stdout)["visits"]
    assert visits[0]["sensor"] != first
    last_visits = {visit["sensor"]: visit["last_visit"] for visit in visits}
    assert last_visits[first] == "2025-04-19T00:00:00+00:00"
    assert "gone.db" in cli(*options, "--db", tmp_path / "gone.db", ok=False).stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((), "Give one of"),
        (("--add", 1, "--instrument"), "Give one of"),
        (("--instrument", "--out", "a.csv"), "go with --add"),
        (("--instrument", "--from", 3), "goes with --visits"),
    ],
)
def test_place_refuses_options_that_do_not_go_together(cli, tmp_path, options, message):
    assert message in cli("place", write_pilot(tmp_path / "farm"), *options, ok=False).stderr
