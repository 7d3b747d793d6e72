"""Options that are kept for some logs alone keep their meaning. Never change the samples."""

import shutil
from pathlib import Path

from tests.support.inspecting import readings

SAMPLES = Path(__file__).with_name("v7")


def test_each_log_is_read_by_its_own_kept_options(tmp_path):
    folder = shutil.copytree(SAMPLES, tmp_path / "v7")
    assert readings(folder, folder / "logs", "--value", "Temp") == [
        ["S1", "2026-06-04T08:00:00Z", 10.5],
        ["S2", "2026-04-06T06:00:00Z", 12.5],
    ]
