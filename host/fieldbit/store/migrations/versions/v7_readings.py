"""Create the boards' readings, the list of boards that record, and references with a time."""

import sqlalchemy as sa
from alembic import op

revision = "7"
down_revision = "6"


def upgrade() -> None:
    op.create_table(
        "readings",
        sa.Column("sensor", sa.Text, primary_key=True),
        sa.Column("window", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("slots", sa.Text),
        sa.Column("sampling", sa.Text, nullable=False),
        sa.Column("x", sa.Double, nullable=False),
        sa.Column("y", sa.Double, nullable=False),
        sa.Column("received", sa.BigInteger, nullable=False),
    )
    op.create_table("recorders", sa.Column("sensor", sa.Text, primary_key=True))
    op.create_table(
        "timed_references",
        sa.Column("window", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("time", sa.Double, primary_key=True),
        sa.Column("at_sensor", sa.Boolean, nullable=False),
        sa.Column("x", sa.Double, nullable=False),
        sa.Column("y", sa.Double, nullable=False),
        sa.Column("value", sa.Double, nullable=False),
        sa.Column("received", sa.BigInteger, nullable=False),
        sqlite_with_rowid=False,
    )
    op.add_column("reference_values", sa.Column("timed", sa.Integer))
    op.create_index("reference_values_by_site", "reference_values", ["x", "y", "window"])
    op.create_index("reference_values_by_name", "reference_values", ["name", "window"])
    op.add_column("decisions", sa.Column("by_host", sa.Boolean))
