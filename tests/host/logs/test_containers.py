"""Logs in gzip, zip, Parquet and folders."""

import builtins
import gzip
import io
import zipfile

import pandas as pd
import pytest

from fieldbit.tabular import sources
from tests.support.inspecting import bare_deployment, readings

LOG = "time,Temp\n2026-06-14 18:00,1.234\n2026-06-14 19:00,14.6\n"


def readings_of(*sensors):
    moments = ("2026-06-14T18:00:00Z", 1.234), ("2026-06-14T19:00:00Z", 14.6)
    return [[sensor, *moment] for sensor in sensors for moment in moments]


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


@pytest.fixture
def folder(tmp_path):
    return bare_deployment(tmp_path / "d", ["S1", "S2", "S3", "S4"], "2026-01-01T00:00:00Z")


def test_a_folder_gives_every_log_in_it_and_names_what_it_passed_over(
    cli, folder, tmp_path, monkeypatch
):
    members = {
        "S1.csv.gz": gzip.compress(LOG.encode("utf-16")),
        "S2/june.txt": LOG.encode(),
        "more.zip": zipped(
            {"../../S3.csv": LOG, "S4.zip": zipped({"a.csv": LOG}), "__MACOSX/._a": "x"}
        ),
        "token": b"hunter2,secret\n",
        "photo.jpg": bytes(range(256)) * 9,
        ".hidden S1.csv": LOG.replace("14.6", "0").encode(),
    }
    (tmp_path / "logs/S2").mkdir(parents=True)
    for name, content in members.items():
        (tmp_path / "logs" / name).write_bytes(content)
    assert readings(folder, tmp_path / "logs", "--value", "Temp") == readings_of(
        "S1", "S2", "S3", "S4"
    )

    def only_reading(file, mode="r", *more, opener=builtins.open, **options):
        assert not set(mode) & set("wax+"), file
        return opener(file, mode, *more, **options)

    for module in (builtins, io):
        monkeypatch.setattr(module, "open", only_reading)
    output = cli("inspect", folder, tmp_path / "logs", "--value", "Temp").stdout
    assert output.count("Passed over") == 2 and "photo.jpg, which is binary" in output
    assert "hunter2" not in output


@pytest.mark.parametrize("zone", ["Asia/Tokyo", None])
def test_parquet_keeps_its_times_and_numbers(folder, tmp_path, zone):
    times = pd.DatetimeIndex(["2026-06-14 18:00", "2026-06-14 19:00", "2026-06-14 20:00"], tz="UTC")
    frame = pd.DataFrame(
        {"station": pd.Categorical(["S2"] * 3), "Temp": [1.234, 14.6, None], "tags": [[1]] * 3},
        times.tz_convert(zone),
    )
    frame.astype({"Temp": "float32"}).to_parquet(tmp_path / "log.parquet")
    assert readings(folder, tmp_path / "log.parquet", "--value", "Temp") == readings_of("S2")


LONG = (LOG + LOG[10:] * 50_000).encode()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (gzip.compress(LONG), "unpacks to more than the limit of 1 MB"),
        (zipped({"a.csv": LONG}), "unpacks to more than"),
        (zipped({f"{n}.gz": gzip.compress(LONG[:400_000]) for n in range(5)}), "unpacks to more"),
        (zipped({"xl/workbook.xml": LONG}), "unpacks to more"),
        (gzip.compress(LOG.encode())[:-9], "cannot be unpacked"),
        (zipped({"a.csv": LOG}).replace(b"a.csv", b"b.csv", 1), "cannot be unpacked"),
        (zipped({}), "holds no files"),
        (b"PAR1 and no more", "not readable Parquet"),
    ],
    ids=range(8),
)
def test_one_that_is_too_large_or_damaged_is_refused(
    cli, folder, tmp_path, monkeypatch, content, words
):
    monkeypatch.setattr(sources, "_MIN_BUDGET_BYTES", 10**6)
    (tmp_path / "S1.log").write_bytes(content)
    assert words in cli("inspect", folder, tmp_path / "S1.log", "--value", "Temp", ok=False).stderr
