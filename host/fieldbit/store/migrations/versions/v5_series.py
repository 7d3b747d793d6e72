"""Create the count of each window's changes, and the cache of its map's summary."""

import sqlalchemy as sa
from alembic import op

revision = "5"
down_revision = "4"


def upgrade() -> None:
    op.create_table(
        "revisions",
        sa.Column("window", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sqlite_with_rowid=False,
    )
    op.execute(
        'INSERT INTO revisions SELECT DISTINCT "window", 1 FROM decisions '
        'UNION SELECT "window", 1 FROM reference_values'
    )
    op.create_table(
        "summaries",
        sa.Column("window", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("key", sa.Text, nullable=False),
        sa.Column("reporting", sa.Integer),
        sa.Column("shares", sa.LargeBinary, nullable=False),
    )
