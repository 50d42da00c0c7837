"""Which signals of the DBC carry what, and how their frames are protected."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, StrictInt, field_validator, model_validator

from bmsd.config.base import Number, Section


class SignalConfig(Section):
    """One signal, or a pattern of them. The value is `decoded * scale + offset`."""

    name: str = Field(min_length=1)
    scale: Number | None = None
    offset: Number | None = None
    invalid: tuple[StrictInt, ...] | None = None  # raw codes; None leaves it to the usual conventions
    range: tuple[Number, Number] | None = None  # replaces the role's physical limits
    stale_after_s: Number | None = Field(None, gt=0, le=900)
    where: dict[str, StrictInt] = Field(default_factory=dict)  # raw values of other signals in the frame
    signed: StrictBool | None = None  # in place of what the database says
    high: str | None = None  # the signal of the same message that has the upper bits

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float | None) -> float | None:
        if scale == 0:
            raise ValueError("must not be 0")
        return scale

    @field_validator("range")
    @classmethod
    def _ordered(cls, limits: tuple[float, float] | None) -> tuple[float, float] | None:
        if limits and limits[0] >= limits[1]:
            raise ValueError("must be [lowest, highest]")
        return limits


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


SignalList = Annotated[tuple[SignalConfig, ...], BeforeValidator(_as_list)]


class DirectionConfig(Section):
    name: str = Field(min_length=1)
    charge: tuple[StrictInt, ...] | None = Field(None, min_length=1)  # raw codes; default: by the value table

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value


class QuantityConfig(SignalConfig):
    """One signal, or the sum of several."""

    name: str = ""
    sum: SignalList = ()

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if bool(self.name) == bool(self.sum):
            raise ValueError("needs one of name and sum")
        if self.sum and (keys := self.model_fields_set & {"invalid", "where", "signed", "high", "direction"}):
            raise ValueError(f"{min(keys)} belongs to one signal, not to a sum")
        return self


class CurrentConfig(QuantityConfig):
    direction: DirectionConfig | None = None  # `name` is then the current's size


class SignalsConfig(Section):
    current: CurrentConfig
    voltage: QuantityConfig
    temperature: SignalList = ()  # averaged
    constant_temperature_c: Number | None = Field(None, ge=-60, le=150)
    reference_soc: QuantityConfig | None = None
    speed: QuantityConfig | None = None
    motor_load: QuantityConfig | None = None
    cell_voltages: SignalList = ()
    cell_temperatures: SignalList = ()

    @model_validator(mode="before")
    @classmethod
    def _one_source_of_temperature(cls, value: Any) -> Any:
        if not isinstance(value, dict) or "temperature" not in value:
            return value
        if "constant_temperature_c" in value:
            raise ValueError("give temperature or constant_temperature_c, not both")
        if type(value["temperature"]) in (int, float):
            return {**value, "temperature": (), "constant_temperature_c": value["temperature"]}
        return value


SHIPPED_SIGNALS = {
    "current": "BmsInput.Current",
    "voltage": "BmsInput.Voltage",
    "temperature": "BmsThermal.Temperature",
}


class CrcConfig(Section):
    """A CRC as wide as its signal, over `prefix` and then every other byte of the frame."""

    name: str
    polynomial: StrictInt = Field(gt=0)
    initial: StrictInt = Field(0, ge=0)
    final_xor: StrictInt = Field(0, ge=0)
    reflected: StrictBool = False
    prefix: tuple[Annotated[StrictInt, Field(ge=0, le=255)], ...] = ()  # such as an AUTOSAR data ID


class E2eConfig(Section):
    """AUTOSAR's end-to-end protection, which has its CRC and counter at the start of the message."""

    profile: Literal[2, 5]
    data_ids: tuple[Annotated[StrictInt, Field(ge=0, le=0xFFFF)], ...] = ()  # default: an ARXML's


class ProtectionConfig(Section):
    """The counter and CRC of one message, by the names of their signals."""

    counter: str | None = None
    counter_max: StrictInt | None = Field(default=None, gt=0)  # default: the largest value that fits
    crc: CrcConfig | None = None
    e2e: E2eConfig | None = None

    @model_validator(mode="after")
    def _one_scheme(self) -> Self:
        if self.e2e and (self.counter or self.crc):
            raise ValueError("e2e has its own counter and CRC; leave counter and crc out")
        return self
