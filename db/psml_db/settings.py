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
    broker_prefix: str = "psml:"
    lease_seconds: float = Field(15.0, ge=1, le=3600)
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
