"""A second data set for a job, the progress of a search, and a saved model's defaults."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    # Alembic would add the key to SQLite by rebuilding the table, which deletes what refers to it.
    op.execute(
        "ALTER TABLE jobs ADD COLUMN covariates_id TEXT "
        "CONSTRAINT fk_jobs_covariates_id REFERENCES datasets (id)"
    )
    op.create_index(op.f("ix_jobs_covariates_id"), "jobs", ["covariates_id"], unique=False)
    op.add_column("jobs", sa.Column("cpu_seconds_left", sa.Double(), nullable=True))
    op.add_column("jobs", sa.Column("best_loglik", sa.Double(), nullable=True))
    op.add_column("models", sa.Column("defaults", sa.Text(), nullable=False, server_default="{}"))
