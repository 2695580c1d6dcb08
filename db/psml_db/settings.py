"""What every process of the service reads from its PSML_* environment."""

from pathlib import Path
from typing import Literal

from platformdirs import user_data_path
from pydantic import Field, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from psml_core.errors import InputError


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="PSML_", env_ignore_empty=True, frozen=True)

    home: Path = Field(default_factory=lambda: user_data_path("psml"))
    # Either URL may hold a password.
    database_url: str | None = Field(None, repr=False)
    broker_url: str | None = Field(None, repr=False)
    # Taken letter for letter, in place of the URL's.
    database_password: str | None = Field(None, repr=False)
    broker_password: str | None = Field(None, repr=False)
    # Makes the first user, while there is none. `psml serve` draws it.
    welcome_secret: str | None = Field(None, repr=False)
    broker_prefix: str = "psml:"
    lease_seconds: float = Field(15.0, ge=1, le=3600)
    unit_seconds: float = Field(6 * 3600.0, gt=0, le=1e8)
    unit_memory_mib: int = Field(4096, ge=1)
    preview_seconds: float = Field(5.0, gt=0, le=3600)
    # For each user.
    quota_jobs: int = Field(1000, ge=1)
    quota_units: int = Field(5_000_000, ge=1)
    quota_storage_mib: float = Field(4096.0, gt=0, le=1e12)
    requests_per_minute: int = Field(12_000, ge=1)
    log_level: Literal["DEBUG", "INFO", "WARNING", "ERROR"] = "INFO"

    def environment(self) -> dict[str, str]:
        """These settings as a child process would read them."""
        values = self.model_dump(exclude_none=True)
        return {f"PSML_{name.upper()}": str(value) for name, value in values.items()}


def load_settings(home: Path | None = None) -> Settings:
    try:
        settings = Settings()
    except ValidationError as failure:
        error = failure.errors()[0]
        raise InputError(f"{error['msg']}.", f"PSML_{error['loc'][0]}".upper()) from None
    return settings.model_copy(update={"home": (home or settings.home).expanduser().resolve()})
