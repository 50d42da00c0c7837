"""What goes into the estimator and what comes out. None always means unknown."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

# Makes a named tuple at half the cost of its own constructor, for those made each second.
new_tuple = tuple.__new__


class Status(StrEnum):
    WAITING = "waiting"
    CONVERGING = "converging"
    OK = "ok"
    DEGRADED = "degraded"
    STALE = "stale"


class InputFault(StrEnum):
    """A signal or a setting that the others contradict."""

    VOLTAGE_FROZEN = "voltage_frozen"
    FRAMES_REPEATED = "frames_repeated"
    CURRENT_STUCK = "current_stuck"
    CURRENT_CLIPPED = "current_clipped"
    CURRENT_REVERSED = "current_reversed"
    TEMPERATURE_WRONG = "temperature_wrong"
    SERIES_MISMATCH = "series_mismatch"
    CAPACITY_MISMATCH = "capacity_mismatch"


class Sample(NamedTuple):
    """Pack values, each a mean over the second that ends at `time_s`. Current is positive on discharge."""

    time_s: float
    current_a: float | None
    voltage_v: float | None
    temperature_c: float | None
    speed_kmh: float | None = None
    motor_load: float | None = None  # a fraction of the motor's rating


class Belief(NamedTuple):
    value: float
    sigma: float


class Reading(NamedTuple):
    soc: float
    sigma: float
    offset_c_rate: float = 0.0  # what was taken off the current that the network saw
    soc_per_c_rate: float = 0.0  # how far an offset beyond that moves the reading: far, on a flat curve
    c_rate: float = 0.0  # the mean of the last minutes, whose drop the reading allows for


@dataclass(slots=True)
class Estimate:
    """The state of a pack after one sample. SOC and SOH are fractions; sigmas are one standard deviation."""

    time_s: float
    status: Status
    reason: str | None = None  # why the status is not `ok`, with the remedy where there is one
    soc: float | None = None
    soc_sigma: float | None = None
    soc_display: float | None = None
    current_offset_a: float | None = None
    soh: float | None = None
    soh_sigma: float | None = None
    soh_class: int | None = None
    soh_probabilities: tuple[float, ...] | None = None  # the classifier's own, for classes 1 to 5
    soh_evidence_age_s: float | None = None  # running time since SOH last had evidence
    capacity_ah: float | None = None
    since_full_charge_s: float | None = None
    resistance_ohm: float | None = None
    soh_triggers: int = 0
    soh_window_progress: float | None = None  # how much of the classifier's window has passed
    soh_trigger_progress: float | None = None  # the charge moved in it, over the trigger's
    fault: InputFault | None = None  # `reason` then has its words
    voltage_lag_s: float | None = None  # behind the current, as measured and removed
