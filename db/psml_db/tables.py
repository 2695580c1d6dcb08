"""The schema. A change here needs a migration.

Times are seconds since 1970 by the database's clock. JSON is kept as text, because the order of
a job's keys matters. Large values stay out of the rows that change often.
"""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
    false,
)

metadata = MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
    }
)

users = Table(
    "users",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("name", Text, nullable=False, unique=True),
    Column("admin", Boolean, nullable=False),
    Column("created_at", Double, nullable=False),
)

tokens = Table(
    "tokens",
    metadata,
    Column("id", Text, primary_key=True),
    Column("user_id", Integer, ForeignKey("users.id", ondelete="CASCADE"), nullable=False),
    Column("digest", Text, nullable=False, unique=True),
    Column("created_at", Double, nullable=False),
)

datasets = Table(
    "datasets",
    metadata,
    Column("id", Text, primary_key=True),
    Column("user_id", Integer, ForeignKey("users.id"), nullable=False, index=True),
    Column("name", Text, nullable=False),
    Column("size", BigInteger, nullable=False),
    Column("sha256", Text, nullable=False),
    # Gone for its owner, but kept while a job refers to it.
    Column("deleted", Boolean, nullable=False),
    Column("created_at", Double, nullable=False),
    Column("content", LargeBinary, nullable=False),
    # How often its bytes were uploaded, less the deletions since.
    Column("uploads", Integer, nullable=False, server_default="1"),
)

models = Table(
    "models",
    metadata,
    Column("user_id", Integer, ForeignKey("users.id"), primary_key=True),
    Column("name", Text, primary_key=True),
    Column("created_at", Double, nullable=False),
    Column("size", BigInteger, nullable=False),
    Column("description", Text, nullable=False),
    # Its `parameters`, `initial` and `events`.
    Column("defaults", Text, nullable=False, server_default="{}"),
)

jobs = Table(
    "jobs",
    metadata,
    Column("id", Text, primary_key=True),
    Column("user_id", Integer, ForeignKey("users.id"), nullable=False),
    Column("dataset_id", Text, ForeignKey("datasets.id"), index=True),
    Column("name", Text),
    Column("kind", Text, nullable=False),
    Column("seed", Integer, nullable=False),
    Column("version", Text, nullable=False),
    Column("status", Text, nullable=False, index=True),
    Column("error", Text),
    # Bytes of its description, stage, outputs and result, for the storage quota.
    Column("size", BigInteger, nullable=False),
    Column("idempotency_key", Text),
    Column("request_digest", Text),
    Column("stage_number", Integer, nullable=False),
    Column("stage_name", Text, nullable=False),
    Column("stage_units", Integer, nullable=False),
    Column("stage_done", Integer, nullable=False),
    # The stage's units from here on are in no batch yet.
    Column("next_unit", Integer, nullable=False),
    # What one unit of this stage has lately taken; null until measured.
    Column("unit_seconds", Double),
    Column("units_before", Integer, nullable=False),
    Column("units_after", Integer, nullable=False),
    Column("units_abandoned", Integer, nullable=False),
    Column("created_at", Double, nullable=False),
    Column("dispatched_at", Double),
    Column("started_at", Double),
    Column("finished_at", Double),
    Column("covariates_id", Text, ForeignKey("datasets.id"), index=True),
    # Of a long search, as its stage began.
    Column("cpu_seconds_left", Double),
    Column("best_loglik", Double),
    Column("folded_name", Text),
    # The time that workers have spent on it; and on its user, as the scheduler counts that.
    Column("spent_seconds", Double, nullable=False, server_default="0"),
    Column("turn_seconds", Double),
    # For lists: the model's name or states, the data's name, and the result's verdict.
    Column("model", Text),
    Column("data", Text),
    Column("verdict_level", Text),
    Column("verdict_reason", Text),
    Index(None, "user_id", "created_at"),
    UniqueConstraint("user_id", "idempotency_key"),
)

documents = Table(
    "documents",
    metadata,
    Column("job_id", Text, ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True),
    # "job" or "result".
    Column("role", Text, primary_key=True),
    Column("content", Text, nullable=False),
)

stages = Table(
    "stages",
    metadata,
    Column("job_id", Text, ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True),
    Column("number", Integer, primary_key=True),
    Column("description", Text, nullable=False),
)

# Unfinished work only, so the table stays small. A batch of no units closes its stage.
batches = Table(
    "batches",
    metadata,
    Column("id", Text, primary_key=True),
    Column("job_id", Text, ForeignKey("jobs.id", ondelete="CASCADE"), nullable=False, index=True),
    Column("first_unit", Integer, nullable=False),
    Column("units", Integer, nullable=False),
    # "waiting" for the dispatcher, "queued" in the broker, or "running" under a lease.
    Column("state", Text, nullable=False),
    Column("attempts", Integer, nullable=False),
    Column("token", Text),
    # The limit that the last attempt overran, if that is how it ended.
    Column("overrun", Text),
    Column("expires_at", Double),
    Column("express", Boolean, nullable=False, server_default=false()),
)

outputs = Table(
    "outputs",
    metadata,
    Column("job_id", Text, ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True),
    Column("stage_number", Integer, primary_key=True),
    Column("first_unit", Integer, primary_key=True),
    # A JSON list: the outputs of consecutive units.
    Column("content", Text, nullable=False),
)

# One row for each live worker process and dispatcher.
processes = Table(
    "processes",
    metadata,
    Column("id", Text, primary_key=True),
    # "worker", "express" or "dispatcher".
    Column("role", Text, nullable=False),
    Column("host", Text, nullable=False),
    Column("version", Text, nullable=False),
    # Its own word on the broker, which the API never touches.
    Column("reaches_broker", Boolean),
    Column("expires_at", Double, nullable=False),
    # From a worker to the database and back.
    Column("round_trip_seconds", Double),
)
