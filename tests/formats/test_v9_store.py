"""A store of revision 8 keeps opening, with its tables of coverage and stamps. A store of revision
7 gains them, and loses nothing.

Never change the samples.
"""

import zipfile
from pathlib import Path

from fieldbit.deployment.folder import load
from fieldbit.store.decisions import open_existing_store
from tests.support.stores import query

SAMPLES = Path(__file__).parent


def restored_rounds(cli, sample, folder):
    """Each round's measurements, as (value, whether it is a visit, how many readings it has)."""
    cli("restore", SAMPLES / sample / "backup.zip", folder)
    schedule = load(folder).config.window
    with open_existing_store(folder, None) as store:
        samplings = store.model_versions().samplings
        return {
            window: [
                (each.value, each.is_visit, len(each.readings))
                for each in store.rounds.measurements(window, schedule, samplings)
            ]
            for window, *_ in store.rounds.versions(0, 100, horizon=100)
        }


def test_it_restores_with_its_visits_and_what_was_measured_beside_them(cli, tmp_path):
    assert restored_rounds(cli, "v9-store", tmp_path / "v9") == {
        1: [(60, False, 0), (81.5, True, 4), (72.5, False, 0)],
        4: [(75, True, 0)],  # taken two seconds before this window
    }


def test_an_earlier_store_opens_whole_and_its_visit_is_found(cli, tmp_path):
    assert restored_rounds(cli, "v8", tmp_path / "v8") == {1: [(81.5, True, 4)]}
    with zipfile.ZipFile(SAMPLES / "v8/backup.zip") as backup:
        before = f"sqlite:///{backup.extract('decisions.db', tmp_path)}"
    after = f"sqlite:///{tmp_path}/v8/decisions.db"
    tables = {name for (name,) in query(before, "SELECT tbl_name FROM sqlite_master")}
    assert {"readings", "timed_references", "reference_values"} <= tables
    for table in tables - {"alembic_version", "facts"}:
        assert query(after, f"SELECT * FROM {table}") == query(before, f"SELECT * FROM {table}")
