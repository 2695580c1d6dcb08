"""The shapes of the API's answers."""

from datetime import datetime
from typing import Any, Generic, Literal, TypeVar

from pydantic import BaseModel, Field

from psml_core.results.catalogue import Notice
from psml_core.results.verdict import Verdict
from psml_db import quotas, users
from psml_db.database import Database
from psml_db.jobs import JobRecord
from psml_db.quotas import Amounts

T = TypeVar("T")

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]


class Page(BaseModel, Generic[T]):
    items: list[T]


class Progress(BaseModel):
    done: int
    total: int = Field(description="Units of work. It can change as the job learns what it needs.")
    stage: str
    stage_seconds_left: float | None = Field(description="An estimate; not given in lists.")
    seconds_left: float | None = Field(description="The same, once this is the job's last stage.")
    cpu_seconds_left: float | None = Field(description="Of a long search, as its stage began.")
    best_loglik: float | None = Field(description="The best that such a search has found so far.")


class JobStatus(BaseModel):
    id: str
    name: str | None
    kind: str
    seed: int
    version: str = Field(description="The release of psml that runs it, or that ran it.")
    status: Status
    progress: Progress
    error: str | None = Field(description="Why the job failed.")
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    verdict: Verdict | None = Field(description="The result's, once there is one.")
    model: str | None = Field(description="Its name, or the states of one that the job writes out.")
    data: str | None = Field(description="The data set's name; null for a table within the job.")

    @classmethod
    def of(cls, job: JobRecord, stage_seconds_left: float | None = None) -> "JobStatus":
        progress = Progress(
            done=job.done,
            total=job.total,
            stage=job.stage_name,
            stage_seconds_left=stage_seconds_left,
            # A later stage's units may cost a thousand times more or less.
            seconds_left=None if job.units_after else stage_seconds_left,
            cpu_seconds_left=None if job.finished_at else job.cpu_seconds_left,
            best_loglik=job.best_loglik,
        )
        return cls.model_validate({**vars(job), "progress": progress, "verdict": job.verdict})


class Dataset(BaseModel):
    id: str
    name: str
    size: int = Field(description="Bytes.")
    sha256: str
    created_at: datetime


class UploadedDataset(Dataset):
    existing: bool = Field(False, description="Whether you had these bytes already.")
    columns: list[str] | None = None
    rows: int | None = None
    note: str | None = Field(
        None, description="Why the file could not be read without a job's reading options."
    )


class SavedModel(BaseModel):
    name: str
    model: dict[str, Any]
    parameters: dict[str, Any] = {}
    initial: dict[str, Any] = {}
    events: list[Any] = []
    created_at: datetime


class Provisional(BaseModel):
    """A bootstrap's answer from its first replicates. It will change: do not publish it."""

    provisional: Literal[True] = True
    replicates_used: int
    replicates_failed: int
    replicates_requested: int
    level: float | None
    estimates: dict[str, float | None]
    standard_errors: dict[str, float | None] | None
    intervals: dict[str, tuple[float, float] | None] | None
    warnings: list[Notice]


class Account(BaseModel):
    name: str
    admin: bool
    used: Amounts
    quota: Amounts

    @classmethod
    def of(cls, database: Database, user: users.User) -> "Account":
        used, quota = quotas.used(database, user.id), quotas.allowed(database.settings)
        return cls(name=user.name, admin=user.admin, used=used, quota=quota)


class Token(BaseModel):
    id: str
    created_at: datetime


class NewToken(BaseModel):
    id: str
    token: str = Field(description="It cannot be shown again.")

    @classmethod
    def of(cls, token: str) -> "NewToken":
        return cls(id=users.token_id(token), token=token)


class Health(BaseModel):
    status: Literal["ok", "degraded"] = Field(
        description="While degraded, jobs are kept but do not run, or some are not accepted."
    )
    database: Literal["ok", "full"]
    broker: Literal["ok", "unreachable", "unknown"]
    temporary_folder: Literal["ok", "unusable"]
    dispatchers: int
    workers: int
    version: str
