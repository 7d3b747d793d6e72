"""A field with a history keeps opening, and keeps its maps. Never change the sample.

It has findings of format 2 and a record of tables of format 4. It was fitted to made-up data: one
instrument for 14 days, two rounds of visits, and the sites' heights as a covariate.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from fieldbit.deployment.folder import load
from fieldbit_codegen.output.registry import read_registry

SAMPLE = Path(__file__).with_name("v9-history")


@pytest.fixture
def folder(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "v9")
    (folder / "built").rename(folder / "build")
    return folder


def test_it_opens_with_its_visits_and_its_covariate(folder):
    config, [record] = load(folder).config, read_registry(folder).values()
    assert (config.findings.format, record.format) == (2, 4)
    for history in (config.field.history, record.sites.field.history):
        [height] = history.drift.covariates
        assert (height.name, height.low, height.high) == ("height", 120, 460)
        assert {row.window for row in history.rounds} == {3, 11}


def test_a_window_with_visits_and_the_next_one_have_the_same_maps(cli, folder):
    visits, places = ("--visits", folder / "visits.csv"), ("--at", folder / "places.csv")
    out = "--out", folder / "out.csv"
    cli("replay", folder, folder / "later.csv", "--value", "temperature", *visits, *places, *out)
    rows, expected = pd.read_csv(out[1]), pd.read_csv(SAMPLE / "expected.csv")
    for column in expected:
        tolerance = 0.02 if column == "risk" else 1e-4
        pd.testing.assert_series_equal(rows[column], expected[column], rtol=tolerance)
