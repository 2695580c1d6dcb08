"""The `psml` command and the embedded service."""
