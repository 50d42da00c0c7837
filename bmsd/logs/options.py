"""What a user can say about a log that the log does not say itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum


class CurrentSign(StrEnum):
    """The direction that a table counts as positive."""

    DISCHARGE = "discharge"
    CHARGE = "charge"


class DateOrder(StrEnum):
    DMY = "dmy"
    MDY = "mdy"


class Decimal(StrEnum):
    POINT = "point"
    COMMA = "comma"


@dataclass(frozen=True)
class TableOptions:
    columns: Mapping[str, str] = field(default_factory=dict)  # role to HEADER or HEADER:UNIT
    current_sign: CurrentSign | None = None
    date_order: DateOrder | None = None
    decimal: Decimal | None = None
    labels: bool = True  # False leaves soc and capacity_ah unread
    bus: str | None = None  # of a CAN log that holds several
