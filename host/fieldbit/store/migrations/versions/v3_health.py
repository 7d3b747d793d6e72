"""Add each board's last report on its health."""

import sqlalchemy as sa
from alembic import op

revision = "3"
down_revision = "2"


def upgrade() -> None:
    op.add_column("fleet", sa.Column("health", sa.Text))
