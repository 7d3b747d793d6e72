"""`map --at` and `replay --at`: the map at a list of named places."""

import numpy as np
import pandas as pd
import pytest

from fieldbit.deployment.folder import load
from fieldbit.deployment.sites.places import read_places
from fieldbit_codegen.common.errors import Notice, UserError
from tests.support.services import Server
from tests.support.weather import COLUMNS, NETWORK

HEADER = ["place", "window", "latent", "risk", "probability", "state", "unknown"]
BITS = {2: "110001", 3: "001110", 5: "101010"}


def site_list(folder, text):
    (folder / "places.csv").write_text(text, encoding="utf-8")
    return folder / "places.csv"


def places_in(folder, text):
    deployment = load(folder)
    return read_places(site_list(folder, text), deployment.config.layout, deployment.sites)


def test_map_gives_each_place_what_the_service_gives_that_point(cli, small):
    points = {"007": (1, 1), "'=Zürich": (3.2, 0.4), "far": (90, 90)}
    places = site_list(small, "place,x,y\n007,1,1\n=Zürich,3.2,0.4\nfar,90,90\n")
    with Server(small) as server:
        for window, bits in BITS.items():
            server.post(*((s, window, int(b)) for s, b in zip("abcdef", bits, strict=True)))
        expected = [
            server.get(f"/v1/windows/{window}/point", x=x, y=y) | {"place": name, "window": window}
            for window in BITS
            for name, (x, y) in points.items()
        ]
    expected = pd.DataFrame(expected)[HEADER].astype({"unknown": int})

    def mapped(*options):
        cli("map", small, "--at", places, "--out", small / "at.csv", *options)
        return pd.read_csv(small / "at.csv", dtype={"place": str}, encoding="utf-8-sig")

    def assert_windows(rows, windows):
        wanted = expected[expected.window.isin(windows)].reset_index(drop=True)
        pd.testing.assert_frame_equal(rows, wanted)

    assert expected.unknown[:3].tolist() == [0, 0, 1]
    assert_windows(mapped(), [5])
    assert_windows(mapped("--window", 2), [2])
    assert_windows(mapped("--from", 0, "--to", 5), [2, 3])

    def refusal(*options):
        return cli("map", small, "--at", places, *options, ok=False).stderr

    before = sorted(small.glob("*.csv*")), (small / "at.csv").read_bytes()
    assert "has no decisions" in refusal("--from", 7, "--out", small / "at.csv")
    assert "is the list of places" in refusal("--out", places)
    assert "ends in .csv" in refusal("--out", small / "at.png")
    assert "not both" in refusal("--history", "--out", small / "at.csv")
    assert (sorted(small.glob("*.csv*")), (small / "at.csv").read_bytes()) == before


def test_replay_gives_a_sensors_site_the_probability_that_it_gives_the_sensor(cli, learned):
    logs = NETWORK.write_logs(learned / "week.csv", slice(100, 104))
    (x, y), (new_x, new_y) = NETWORK.xy[3], NETWORK.xy[13]
    rows = f"name,x,y\ns0,5,5\ns1,5,5\nbeside s3,{x + 1e-9},{y}\nnew,{new_x},{new_y}\n"
    command = "replay", learned, logs, *COLUMNS, "--reference", "s0", "--out"
    cli(*command, learned / "sensors-out.csv")
    cli(*command, learned / "at.csv", "--at", site_list(learned, rows))
    at_sensors = pd.read_csv(learned / "sensors-out.csv", index_col="sensor")
    at_places = pd.read_csv(learned / "at.csv", index_col="place")
    for place, sensor in (("s1", "s1"), ("beside s3", "s3")):
        np.testing.assert_allclose(at_places.probability[place], at_sensors.probability[sensor])
    np.testing.assert_allclose(at_places.latent["s0"], NETWORK.damp[0, 100:104], atol=0.05)
    assert at_places.window["new"].tolist() == [100, 101, 102, 103]
    without_out = cli(*command[:-1], "--at", learned / "places.csv", ok=False)
    assert "give --out" in without_out.stderr


def test_a_place_with_a_sensors_id_or_coordinates_is_that_site(small):
    with pytest.warns(Notice, match="puts it elsewhere: 'b'"):
        places = places_in(small, "id,x,y\na,0.501,0.5\nb,1,1\ngate,2.00000001,1.5\nbarn,2.1,1.5\n")
    assert places.xy.tolist() == [[0.5, 0.5], [3.5, 0.5], [2, 1.5], [2.1, 1.5]]


def test_places_far_from_the_grid_are_kept_and_named(small):
    with pytest.warns(Notice, match="far from field.grid.*'town'"):
        assert places_in(small, "id,x,y\nbarn,1,1\ntown,50,1\n").ids == ("barn", "town")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,1\n", "name one `place`"),
        ("place,u,v\nbarn,1,1\n", "give the coordinates those names"),
        ("place,x,y\nbarn,1,1\nbarn,2,2\n", "duplicate id 'barn'"),
        ("place,lon,lat\nbarn,1,1\n", "coordinates are planar"),
    ],
)
def test_an_unusable_list_is_refused_with_the_reason(small, content, message):
    with pytest.raises(UserError, match=message):
        places_in(small, content)
