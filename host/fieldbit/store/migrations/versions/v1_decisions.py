"""Create the decisions, the documents that they refer to, and the sensors' last contacts."""

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None


def upgrade() -> None:
    def required(**columns: type[sa.types.TypeEngine]) -> list[sa.Column]:
        return [sa.Column(name, type_, nullable=False) for name, type_ in columns.items()]

    op.create_table(
        "decisions",
        *required(window=sa.BigInteger, sensor=sa.Text, bit=sa.SmallInteger, tables=sa.Text),
        *required(x=sa.Double, y=sa.Double, model=sa.Text, received=sa.BigInteger),
        sa.PrimaryKeyConstraint("window", "sensor"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "documents",
        *required(kind=sa.Text, id=sa.Text, content=sa.Text),
        sa.PrimaryKeyConstraint("kind", "id"),
    )
    op.create_table(
        "fleet",
        *required(sensor=sa.Text, window=sa.BigInteger, seen=sa.BigInteger, dropped=sa.BigInteger),
        sa.Column("tables", sa.Text),
        sa.PrimaryKeyConstraint("sensor"),
        sqlite_with_rowid=False,
    )
