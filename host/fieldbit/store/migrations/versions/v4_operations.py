"""Add each decision's threshold, the exclusions, the rows set aside, and the store's metadata."""

import sqlalchemy as sa
from alembic import op

revision = "4"
down_revision = "3"


def _required(type_: type[sa.types.TypeEngine], *names: str) -> list[sa.Column]:
    """Return a NOT NULL column of this type for each name."""
    return [sa.Column(name, type_, nullable=False) for name in names]


def upgrade() -> None:
    op.add_column("decisions", sa.Column("threshold", sa.Double))
    op.create_table(
        "exclusions",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("sensor", sa.Text),
        *_required(sa.BigInteger, "first", "before", "made"),
        *_required(sa.Text, "reason"),
        sa.Column("undone", sa.BigInteger),
    )
    op.create_table(
        "set_aside",
        sa.Column("id", sa.Integer, primary_key=True),
        *_required(sa.Text, "origin", "why", "content"),
        *_required(sa.BigInteger, "moved"),
    )
    op.create_table(
        "roster",
        sa.Column("sensor", sa.Text, primary_key=True),
        *_required(sa.BigInteger, "since"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "facts", sa.Column("name", sa.Text, primary_key=True), *_required(sa.Text, "value")
    )
