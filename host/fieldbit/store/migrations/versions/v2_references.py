"""Create the references: true values from an instrument or a visit."""

import sqlalchemy as sa
from alembic import op

revision = "2"
down_revision = "1"


def upgrade() -> None:
    op.create_table(
        "reference_values",
        sa.Column("window", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("at_sensor", sa.Boolean, nullable=False),
        *(sa.Column(name, sa.Double, nullable=False) for name in ("x", "y", "value")),
        *(sa.Column(name, sa.Text, nullable=False) for name in ("model", "schedule")),
        sa.Column("received", sa.BigInteger, nullable=False),
        sqlite_with_rowid=False,
    )
