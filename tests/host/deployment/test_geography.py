"""A user's GeoJSON, as GIS programs write it, and as people spoil it."""

import json

import numpy as np
import pytest
import shapely

from fieldbit.deployment.folder import load
from fieldbit_codegen.common.errors import Notice, UserError
from tests.support.deployments import edit
from tests.support.places import REGIONS, Region, box, feature, write_geography

MEADOW = box(1, 1, 2, 2)


@pytest.mark.parametrize(
    "region",
    [*REGIONS.values(), Region("EPSG:4326", (178, -18), (1, 1), 100)],
    ids=[*REGIONS, "dateline"],
)
def test_degrees_are_transformed_to_the_deployments_coordinates(tmp_path, region):
    corners = region.in_degrees(box(2.5, 1, 3, 2))
    if region.crs:
        corners[:, 0] = (corners[:, 0] + 180) % 360 - 180
    write_geography(region.write(tmp_path), feature("field", corners))
    bounds = load(tmp_path).geography.areas["field"].bounds
    np.testing.assert_allclose(bounds, region.at([(2.5, 1), (3, 2)]).ravel())


@pytest.mark.parametrize("names_its_crs", [False, True])
def test_a_file_in_the_projected_system_is_taken_as_that(tmp_path, names_its_crs):
    region = REGIONS["projected"]
    crs = {"crs": {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32633"}}}
    write_geography(
        region.write(tmp_path), feature("field", region.at(MEADOW)), **crs if names_its_crs else {}
    )
    assert load(tmp_path).geography.areas["field"].area == pytest.approx(40_000**2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_outline_areas_and_landmarks_are_read_in_any_encoding(small, encoding):
    write_geography(
        small,
        feature(None, box(0, 0, 3, 3)),
        feature(" Övre  äng", MEADOW),
        feature(None, [(*point, 12.5) for point in box(0, 0, 1, 0.5)], NAME="Övre äng"),
        feature(7, box(2, 2, 3, 3)),
        feature("brook", [(0, 0), (4, 3)], kind="LineString"),
    )
    path = small / "land.geojson"
    path.write_text(
        json.dumps(json.loads(path.read_bytes()), indent=1, ensure_ascii=False),
        encoding,
        newline="\r\n",
    )
    geography = load(small).geography
    assert geography.outline.equals(shapely.box(0, 0, 3, 3))
    assert {name: shape.area for name, shape in geography.areas.items()} == {
        "Övre äng": 1.5,
        "7": 1,
    }
    assert [name for name, _ in geography.landmarks] == ["brook"]


def test_another_property_can_name_the_areas(small):
    write_geography(
        small, feature(None, MEADOW, NAME_2="a"), feature(None, box(2, 1, 3, 2), NAME_2="b")
    )
    with pytest.warns(Notice, match="map.name_property"):
        assert load(small).geography.outline.area == 2
    edit(small / "deployment.toml", "[map]", '[map]\nname_property = "NAME_2"')
    assert list(load(small).geography.areas) == ["a", "b"]


@pytest.mark.parametrize(
    ("bad_feature", "message"),
    [
        (
            feature("<b>", [(0, 0), (1, 1), (1, 0), (0, 1), (0, 0)]),
            r"\('<b>'\) is no valid .*0.5 0.5",
        ),
        (feature("<b>", [(0, 0), (1, 1)]), r"\('<b>'\): its geometry"),
        (feature("<b>", [("a", "b")] * 4), r"\('<b>'\): its geometry"),
        (feature("<b>", []), r"\('<b>'\): its coordinates"),
        (feature("<b>", [0, np.nan], kind="Point"), r"\('<b>'\): its coordinates"),
        (feature("<b>", MEADOW) | {"geometry": None}, r"\('<b>'\): its geometry"),
        (feature("<b>", MEADOW, kind="Circle"), r"\('<b>'\): its geometry"),
        (feature("Outline", box(50, 50, 60, 60)), r"\('Outline'\) lies outside field.grid"),
        (feature(None, box(3, 0, 4, 1)), "has no 'name'"),
        ("text", "is no GeoJSON feature"),
    ],
)
def test_a_bad_feature_is_named(small, bad_feature, message):
    write_geography(small, feature("good", MEADOW), bad_feature)
    with pytest.raises(UserError, match=f"land.geojson: feature 2 {message}"):
        load(small)


@pytest.mark.parametrize(
    ("text", "message"),
    [("<kml>", "not JSON"), ("[1]", "FeatureCollection"), (None, "does not exist")],
)
def test_a_bad_file_is_named(small, text, message):
    write_geography(small)
    path = small / "land.geojson"
    path.write_text(text) if text else path.unlink()
    with pytest.raises(UserError, match=f"land.geojson.*{message}"):
        load(small)


@pytest.mark.parametrize(
    ("map_section", "message"),
    [
        ('tiles = "https://t.example/{z}/{x}/{y}.png"', "attribution"),
        ('tiles = "https://t.example/{z}/{x}/{y}.png"\nattribution = "x"', "place on the earth"),
        ('tiles = "https://t.example; script-src */{z}/{x}/{y}"', "map.tiles"),
        ('tiles = "https://t.example/{z}/{x}/{y}?key={key}"', "map.tiles"),
        ('states = ["wet"]', "map.states"),
    ],
)
def test_a_mistake_in_the_map_section_is_named(tmp_path, map_section, message):
    with pytest.raises(UserError, match=message):
        load(REGIONS["planar"].write(tmp_path, map_section))
