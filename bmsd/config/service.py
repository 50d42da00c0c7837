"""The tables that only the daemon reads."""

import os
import re
from pathlib import Path

from pydantic import Field, SecretStr, field_validator

from bmsd.config.base import ConfigPath, Section


class HttpConfig(Section):
    host: str = Field("127.0.0.1", min_length=1)
    port: int = Field(9810, ge=0, le=65535)  # 0 takes any free port
    token: SecretStr | None = None

    @field_validator("token")
    @classmethod
    def _fits_a_header(cls, token: SecretStr | None) -> SecretStr | None:
        if token is not None and not re.fullmatch(r"[!-~]+", token.get_secret_value()):
            raise ValueError("a token is printable ASCII without spaces; try `openssl rand -hex 16`")
        return token


class StateConfig(Section):
    directory: ConfigPath | None = None
    saves_per_day: int = Field(10_000, ge=24)  # for each pack

    def folder(self) -> Path:
        """The configured folder, else systemd's StateDirectory, else the user's state folder."""
        if self.directory is not None:
            return self.directory
        if from_systemd := os.environ.get("STATE_DIRECTORY"):
            return Path(from_systemd.split(":")[0])
        return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "bmsd"
