"""Keeping a precharge ramp, and seconds from before the first temperature, from seeding an estimate."""

from bmsd.canbus.decoding.channel import Channel
from bmsd.estimation.types import Sample

_SHORTEST_LOOK_S = 0.3
_RISE_PER_S = 0.02  # more than this is taken for a ramp
_SETTLED_RISE_PER_S = 0.003  # once a ramp is suspected, its tail must pass too
TEMPERATURE_WAIT_S = 5


class VoltageGate:
    """Shut at the start, after a silence and after a collapse, until the voltage has stopped rising."""

    def __init__(self) -> None:
        self.is_open = False
        self.zero_s = float("-inf")  # when the voltage last read about 0 V
        self._ramping = False

    def judge(self, voltage: Channel, end_s: float) -> bool | None:
        """Whether the second that ends now is the pack's voltage. None if only the next second can tell."""
        if voltage.fresh(end_s) is None and not voltage.span_s:
            self.is_open = self._ramping = False
            return False
        after_zero = end_s - self.zero_s <= 1 + voltage.stale_after_s
        # A load can pull a pack down by a tenth at once, but not by half.
        collapsed = voltage.low < (0.9 if after_zero else 0.5) * voltage.value
        self.is_open &= not (collapsed or voltage.resumed or voltage.value < 0.5 * voltage.first)
        if self.is_open:
            return True
        self._ramping |= after_zero
        look_s = voltage.read_s - voltage.first_s
        rise = (voltage.value - voltage.first) / voltage.value if voltage.value else 1.0
        if look_s < _SHORTEST_LOOK_S and not collapsed and abs(rise) <= _SETTLED_RISE_PER_S:
            return None
        limit = (_SETTLED_RISE_PER_S if self._ramping else _RISE_PER_S) * look_s
        self.is_open = not collapsed and -0.15 < rise <= limit
        self._ramping = not self.is_open
        return self.is_open


class TemperatureGate:
    """Holds back the first seconds after a silence while they lack a temperature.

    If one comes, they lose their voltage, and so seed nothing. If none does, they are passed on whole.
    """

    def __init__(self) -> None:
        self._held: list[Sample] = []
        self._starting = True
        self._expected = True  # a sensor that was waited for in vain is not waited for again

    def push(self, sample: Sample) -> list[Sample]:
        if sample.current_a is None:
            self._starting = True
        elif sample.temperature_c is not None:
            self._held = [early._replace(voltage_v=None) for early in self._held]
            self._starting, self._expected = False, True
        elif self._starting and self._expected:
            if len(self._held) < TEMPERATURE_WAIT_S:
                self._held.append(sample)
                return []
            self._expected = False
        return [*self.release(), sample]

    def release(self) -> list[Sample]:
        held, self._held = self._held, []
        return held
