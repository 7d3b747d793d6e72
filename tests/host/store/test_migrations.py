"""The schema, on SQLite and on PostgreSQL."""

from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from fieldbit.store.database import Database
from fieldbit.store.schema import metadata
from fieldbit.store.url import database_url
from fieldbit_codegen.common.errors import UserError
from tests.support.lengths import on_both_stores


@on_both_stores
def test_the_migrations_make_todays_schema_and_refuse_a_later_one(db, tmp_path):
    with closing(Database(database_url(tmp_path, db), create=True)) as database:
        database.migrate()
        with database.transaction() as connection:
            assert compare_metadata(MigrationContext.configure(connection), metadata) == []
            connection.exec_driver_sql("UPDATE alembic_version SET version_num = '99'")
        with pytest.raises(UserError, match="later Fieldbit"):
            database.migrate()
