"""The tables of the service, and every query. SQL is the truth about a job."""
