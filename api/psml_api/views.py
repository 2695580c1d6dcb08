"""The shapes of the API's answers."""

from datetime import datetime
from typing import Any, Generic, Literal, TypeVar

from pydantic import BaseModel, Field

from psml_db.jobs import JobRecord

T = TypeVar("T")


class Page(BaseModel, Generic[T]):
    items: list[T]


class Progress(BaseModel):
    done: int
    total: int = Field(description="Units of work. It can change as the job learns what it needs.")
    stage: str


class JobStatus(BaseModel):
    id: str
    name: str | None
    kind: str
    seed: int
    status: Literal["queued", "running", "succeeded", "failed", "cancelled"]
    progress: Progress
    error: str | None = Field(description="Why the job failed.")
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None

    @classmethod
    def of(cls, job: JobRecord) -> "JobStatus":
        progress = Progress(done=job.done, total=job.total, stage=job.stage_name)
        return cls.model_validate({**vars(job), "progress": progress})


class Dataset(BaseModel):
    id: str
    name: str
    size: int = Field(description="Bytes.")
    sha256: str
    created_at: datetime


class UploadedDataset(Dataset):
    columns: list[str] | None = None
    rows: int | None = None
    note: str | None = Field(
        None, description="Why the file could not be read without a job's reading options."
    )


class SavedModel(BaseModel):
    name: str
    model: dict[str, Any]
    created_at: datetime


class Health(BaseModel):
    status: Literal["ok"]
    version: str
