"""What a bit was built to mean, exclusions, rows set aside, and whose store this is."""

import sqlalchemy as sa
from alembic import op

revision = "4"
down_revision = "3"


def _needed(kind: type[sa.types.TypeEngine], *names: str) -> list[sa.Column]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def upgrade() -> None:
    op.add_column("decisions", sa.Column("threshold", sa.Double))
    op.create_table(
        "exclusions",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("sensor", sa.Text),
        *_needed(sa.BigInteger, "first", "before", "made"),
        *_needed(sa.Text, "reason"),
        sa.Column("undone", sa.BigInteger),
    )
    op.create_table(
        "set_aside",
        sa.Column("id", sa.Integer, primary_key=True),
        *_needed(sa.Text, "origin", "why", "content"),
        *_needed(sa.BigInteger, "moved"),
    )
    op.create_table(
        "roster",
        sa.Column("sensor", sa.Text, primary_key=True),
        *_needed(sa.BigInteger, "since"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "facts", sa.Column("name", sa.Text, primary_key=True), *_needed(sa.Text, "value")
    )
