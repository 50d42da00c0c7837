"""The tables and keys of the configuration file."""

import unicodedata
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import (
    Field,
    PrivateAttr,
    StrictBool,
    StrictInt,
    ValidationInfo,
    field_validator,
    model_validator,
)

from bmsd.config.base import Channel, ConfigPath, Number, Section
from bmsd.config.limits import LimitsConfig
from bmsd.config.polling import MOST_REQUESTS_A_SECOND, RequestConfig
from bmsd.config.profiles import with_profile
from bmsd.config.service import HttpConfig, MqttConfig, OutputConfig, StateConfig
from bmsd.config.signals import SHIPPED_SIGNALS, ProtectionConfig, SignalsConfig
from bmsd.config.text import quoted
from bmsd.errors import InputError
from bmsd.resources import DBC_PATH, MODELS_DIRECTORY

MAX_PACKS = 1024


class PackConfig(Section):
    name: str
    """Up to 64 letters, digits, spaces, `_`, `-` and `.`."""
    profile: str | None = None
    """A known pack. It stands in for `model`, `series`, `dbc` and the signals."""
    model: str = Field(min_length=1)
    """A shipped model's name, or a bundle's folder. Default: the profile's, else required."""
    method: str = "narx-awsckf"
    """The estimation method."""
    capacity_ah: Number | None = Field(None, gt=0, le=1e6)
    """The capacity when new. Default: the model's."""
    series: StrictInt | None = Field(None, ge=1, le=2000)
    """Cells in series. Default: the model's."""
    borrowed: StrictBool | None = None
    """The model is of another cell. Default: true for a shipped one, on any pack but its own."""
    learn: StrictBool = True
    """Whether a borrowed model learns the pack."""
    cathode: str | None = Field(None, max_length=64)
    """On a borrowed `nmc`, if you know it: `high-nickel`, `mid-nickel`, `LMO` or `LCO`."""
    cutoff_v: Number | None = Field(None, gt=0, le=5)
    """The voltage of one cell at which `soc_display` reaches 0. Default: the model's."""
    limits: LimitsConfig = Field(default_factory=lambda: LimitsConfig.model_validate({}))

    interface: str = "socketcan"
    """A python-can interface."""
    channel: Channel = "can0"
    """The interface's channel. It also picks the bus of a log that has several."""
    bitrate: StrictInt | None = Field(None, gt=0)
    """For interfaces that take it. SocketCAN's is set with `ip link`."""
    fd: StrictBool = False
    """CAN FD, for interfaces that must be told."""
    options: dict[str, Any] = Field(default_factory=dict)
    """For the interface's driver, such as `host`, `port` or `tty_baudrate`."""
    output_id: StrictInt | None = Field(None, ge=0, le=0x1FFFFFFF)
    """The identifier of `BmsState`. Default: 0x6F0 with the shipped DBC, else it is not sent."""
    output: tuple[OutputConfig, ...] = ()

    dbc: ConfigPath | None = None
    """A DBC, KCD, SYM or ARXML; your own needs `[pack.signals]`. Default: the shipped `bmsd.dbc`."""
    signals: SignalsConfig = Field(default_factory=lambda: SignalsConfig.model_validate(SHIPPED_SIGNALS))
    protection: dict[str, ProtectionConfig] = Field(default_factory=dict)  # by message
    transport: dict[str, Literal["frame", "isotp", "j1939", "fast-packet"]] = Field(default_factory=dict)
    """By message: `frame`, `isotp`, `j1939` or `fast-packet`, where the usual rules are wrong."""
    j1939: StrictBool | None = None
    """Whether extended messages are matched by PGN. Default: as the DBC says."""
    source_address: StrictInt | None = Field(None, ge=0, le=255)
    """The J1939 sender to follow. Default: any."""
    stale_after_s: Number = Field(3.0, gt=0, le=900)
    """A longer silence of the current is a gap."""

    poll: StrictBool = False
    """Whether to send the pack's requests."""
    poll_retry_s: Number | None = Field(None, ge=60, le=86_400)
    """Ask a sleeping pack again after this long. Default: only when the bus shows life."""
    request: tuple[RequestConfig, ...] = Field((), max_length=64)
    _file: Path | None = PrivateAttr(None)

    def model_post_init(self, context: Any) -> None:
        self._file = (context or {}).get("path")

    @property
    def place(self) -> str:
        """Where the pack is defined, to start a message with."""
        return f"{self._file}: " * bool(self._file) + f"pack {quoted(self.name)}"

    @property
    def bus_name(self) -> str:
        """The channel, with its server if it is another machine's."""
        server = ":".join(str(self.options[key]) for key in ("host", "port") if key in self.options)
        return f"{self.channel}@{server}" if server else self.channel

    @property
    def dbc_path(self) -> Path:
        return self.dbc or DBC_PATH

    @model_validator(mode="before")
    @classmethod
    def _from_profile(cls, pack: Any) -> Any:
        return with_profile(pack) if isinstance(pack, dict) and pack.get("profile") is not None else pack

    @field_validator("name")
    @classmethod
    def _fits_a_url_and_a_file_name(cls, name: str) -> str:
        name = unicodedata.normalize("NFC", name)
        if not (name[:1].isalnum() and len(name) <= 64 and all(c.isalnum() or c in "_-. " for c in name)):
            raise ValueError("must be 1 to 64 letters, digits, spaces, '_', '-' or '.', not led by a sign")
        return name

    @field_validator("model")
    @classmethod
    def _resolve_folder(cls, model: str, info: ValidationInfo) -> str:
        if not model.isprintable() or len(model) > 255:
            raise ValueError("must be a shipped model's name or a folder")
        if "/" not in model and (MODELS_DIRECTORY / model / "manifest.json").exists():
            return model
        folder: Path = (info.context or {}).get("folder", Path())
        path = folder / (Path.home() / model[2:] if model.startswith("~/") else model)
        return str(path) if "/" in model or path.is_dir() else model

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.dbc and "signals" not in self.model_fields_set and self.dbc.name != DBC_PATH.name:
            raise ValueError("a DBC needs a [pack.signals] table; `bmsd signals --starter` writes one")
        if self.options and self.interface == "socketcan":
            raise ValueError("socketcan takes no options; set the interface up with `ip link` or networkd")
        if own := self.options.keys() & {"interface", "channel", "bitrate", "fd"}:
            raise ValueError(f"{min(own)} belongs under [[pack]], not among its options")
        if self.source_address is not None and self.j1939 is False:
            raise ValueError("source_address has no meaning with j1939 = false")
        if self.poll and not self.request:
            raise ValueError("poll = true needs a [[pack.request]] table")
        if (rate := sum(1 / request.period_s for request in self.request)) > MOST_REQUESTS_A_SECOND + 1e-9:
            raise ValueError(
                f"{rate:.3g} requests a second are more than the limit of {MOST_REQUESTS_A_SECOND}"
            )
        return self


class Config(Section):
    packs: tuple[PackConfig, ...] = Field(alias="pack", min_length=1, max_length=MAX_PACKS)
    http: HttpConfig = Field(default_factory=lambda: HttpConfig.model_validate({}))
    state: StateConfig = Field(default_factory=lambda: StateConfig.model_validate({}))
    mqtt: MqttConfig | None = None
    _path: Path = PrivateAttr(Path("bmsd.toml"))

    @property
    def path(self) -> Path:
        return self._path

    def model_post_init(self, context: Any) -> None:
        self._path = (context or {}).get("path", self._path)

    def pack(self, name: str | None) -> PackConfig:
        """The pack of that name, or the only one."""
        chosen = [pack for pack in self.packs if name in (None, pack.name)]
        if len(chosen) == 1:
            return chosen[0]
        cause = "has several packs" if name is None else f"has no pack {quoted(name)}"
        names = ", ".join(pack.name for pack in self.packs)
        raise InputError(f"{self.path}: {cause}; choose one with --pack: {names}")

    @model_validator(mode="after")
    def _distinct_names(self) -> Self:
        names = [pack.name.lower() for pack in self.packs]
        for pack in self.packs:
            if names.count(pack.name.lower()) > 1:
                raise ValueError(f"two packs are named {quoted(pack.name)}")
        return self
