"""How far each worker is from the database."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.add_column("processes", sa.Column("round_trip_seconds", sa.Double(), nullable=True))
