"""Site lists in text files and workbooks."""

import numpy as np
import pytest

from fieldbit.deployment.sites.read import read_sites
from fieldbit_codegen.common.errors import Notice, UserError
from tests.support.needs import shared_data

EXPECTED_XY = [[103.75, 1.35], [-70.5, -33.2625]]


@pytest.mark.parametrize(
    "content",
    [
        "id,x,y\nA,103.75,1.35\nB,-70.5,-33.2625",
        "id,lon,lat\n,deg,deg\nA,1.0375E+02,1.35\nB,(70.5),-33.2625",
        "Sites, 2024\n\nLatitude (°N);Longitude (°E);Name\n1,350;103,750;A\n;;\n"
        "-33,2625;-70,5; B \n",
        "S/N\tStn No\tStn Name\tLat\tLong\n1\tA\tNorth\t1°21.0'\t103°45'\n"
        "2\tB\tSouth\t-33°15.75'\t-70°30'",
        "site,lng,lat\nA,103°45'0\"E,N 1 21\nB,70.5 W,33°15′45″S",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.filterwarnings("ignore:.*is no site")
def test_site_lists_as_people_write_them(tmp_path, content, encoding):
    (tmp_path / "sites.csv").write_text(content, encoding)
    sites = read_sites(tmp_path / "sites.csv", "lonlat", ["only"])
    assert (sites.ids, sites.profiles) == (("A", "B"), ("only", "only"))
    np.testing.assert_allclose(sites.xy, EXPECTED_XY)


def test_the_agencys_workbook_gives_the_examples_sites(singapore):
    with pytest.warns(Notice, match="is no site"):
        published = read_sites(shared_data("nea") / "Stns Metadata.xlsx", "lonlat")
    example = read_sites(singapore / "sensors.csv", "lonlat")
    assert (len(published.ids), len(example.ids)) == (69, 21)
    np.testing.assert_allclose(
        example.xy, published.xy[[published.index[i] for i in example.ids]], atol=1e-5
    )


@pytest.mark.parametrize(
    ("ids", "code_page"),
    [(("Gärten", "Île"), "cp1252"), (("Подвал дома", "Северная стена"), "cp1251")],
)
def test_a_guessed_code_page_is_mentioned(tmp_path, ids, code_page):
    (tmp_path / "sites.csv").write_text("id,x,y\n{},1,2\n{},3,4\n".format(*ids), code_page)
    with pytest.warns(Notice, match=code_page):
        assert read_sites(tmp_path / "sites.csv", "planar").ids == ids


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,lon,lat\nA,1,2", 'set coordinates = "lonlat"'),
        ("x,y\n1,2", "name one `id`"),
        ("id,x,y\n", "lists no sites"),
        ("id,x,y\nA,1,5,2,5", "line 2 has more cells"),
    ],
)
def test_a_wrong_list_says_what_to_do(tmp_path, content, message):
    (tmp_path / "sites.csv").write_text(content)
    with pytest.raises(UserError, match=message):
        read_sites(tmp_path / "sites.csv", "planar")
