"""The firmware spares a Pico's flash."""

import pytest

from tests.support.lengths import soak
from tests.support.wear import years_of_flash


@pytest.mark.parametrize(
    ("period", "samples", "reads", "erases"),
    [
        soak(30, 50, 1, 100_000),
        soak(135, 133, 1, 100_000),
        soak(120, 50, 16, 100_000),
    ],
)
def test_it_lasts_ten_years(cli, small, tmp_path, period, samples, reads, erases):
    cli("flash", small, "a", "--url", "http://127.0.0.1:1", "--out", tmp_path / "board")
    assert years_of_flash(small, tmp_path / "board", period, samples, reads, erases) >= 10
