"""A client of psml's REST API."""

from psml_client.client import Client, ServiceError
from psml_client.status import JobStatus

__all__ = ["Client", "JobStatus", "ServiceError"]
