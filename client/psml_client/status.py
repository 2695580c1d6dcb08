"""What the service says about a job."""

from datetime import datetime

from pydantic import BaseModel

from psml_core.results.verdict import Verdict


class Progress(BaseModel):
    done: int
    total: int
    stage: str
    stage_seconds_left: float | None
    seconds_left: float | None
    cpu_seconds_left: float | None = None
    best_loglik: float | None = None


class JobStatus(BaseModel):
    id: str
    name: str | None
    kind: str
    seed: int
    status: str
    progress: Progress
    error: str | None
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    verdict: Verdict | None = None
    model: str | None = None
    data: str | None = None
    version: str | None = None

    @property
    def ended(self) -> bool:
        return self.status not in ("queued", "running")
