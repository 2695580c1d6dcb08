"""A client of psml's REST API."""

from psml_client.client import Client
from psml_client.status import JobStatus
from psml_client.transport import ServiceError

__all__ = ["Client", "JobStatus", "ServiceError"]
