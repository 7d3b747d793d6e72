"""One store, used by many threads at once."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from fieldbit.store.database import Database
from fieldbit.store.decisions import Store
from fieldbit.store.url import database_url


def test_readers_do_not_take_each_other_for_a_replaced_file(tmp_path):
    with closing(Database(database_url(tmp_path), create=True)) as database:
        database.migrate()
        store = Store(database)
        with ThreadPoolExecutor(6) as pool:
            assert list(pool.map(store.decisions_in, range(600))) == [[]] * 600
