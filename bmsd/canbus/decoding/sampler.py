"""Readings at any rate to one sample a second."""

import math
from collections.abc import Mapping, Sequence

from bmsd.canbus.decoding.channel import WAKE_UP_S, Channel
from bmsd.canbus.decoding.wake import TemperatureGate, VoltageGate
from bmsd.estimation.types import Sample


class Sampler:
    """Closes the seconds of some channels. They end on whole numbers of the caller's clock."""

    def __init__(
        self,
        channels: Mapping[str, Sequence[Channel]],
        constant_temperature_c: float | None,
        gate: VoltageGate,
    ) -> None:
        self._current, self._voltage = channels["current"][0], channels["voltage"][0]
        # Without a temperature of its own, a pack has the mean of its cells'.
        cells = channels["cell_temperatures"] if constant_temperature_c is None else ()
        self._temperatures = channels["temperature"] or cells
        self._speed, self._motor_load = channels["speed"], channels["motor_load"]
        self._constant_temperature_c = constant_temperature_c
        self._gate, self._temperature_gate = gate, TemperatureGate()
        self.end_s = -math.inf  # of the open second
        self._ready: list[Sample] = []
        # Seconds that the future must confirm: their silence may be a gap, or their voltage a ramp.
        self._held: list[Sample] = []
        self._unproven = 0  # how many of the held seconds, counted from the last, wait on the gate
        self._heard_until_s = -math.inf
        self._awake = False  # a voltage has been passed since it was last missing

    def take(self) -> list[Sample]:
        ready, self._ready = self._ready, []
        if not self._temperatures:
            return ready
        return [passed for sample in ready for passed in self._temperature_gate.push(sample)]

    def close_until(self, time_s: float) -> None:
        """Close every second that has ended by then."""
        last_s = float(math.floor(time_s))
        while -math.inf < self.end_s <= last_s:
            silent = self._close(self.end_s)
            # The seconds of a gap are all alike, so only its last is closed.
            self.end_s = max(self.end_s + 1, last_s) if silent else self.end_s + 1
        self.end_s = max(self.end_s, last_s + 1)

    def finish(self) -> list[Sample]:
        """Close the last, partial second of a log."""
        if self._current.read_s >= self.end_s - 1 > -math.inf:
            self.close_until(self.end_s)
        self._settle(passed=False)
        self._release_heard()
        return self.take() + self._temperature_gate.release()

    def _close(self, end_s: float) -> bool:
        """Close one second, and say whether the current has fallen silent."""
        heard, after_gap = self._current.read_s >= end_s - 1, self._current.resumed
        passed = self._gate.judge(self._voltage, end_s)
        current_a, voltage_v = self._current.close(end_s), self._voltage.close(end_s)
        temperature_c = (
            _mean(self._temperatures, end_s) if self._temperatures else self._constant_temperature_c
        )
        if voltage_v is None:
            self._awake = False
        elif not self._awake and temperature_c is None and self._zero_temperature(end_s):
            passed = False
        self._awake |= bool(passed)
        voltage_v = None if passed is False else voltage_v
        others = (temperature_c, _mean(self._speed, end_s), _mean(self._motor_load, end_s))

        silent = not heard and self._current.fresh(end_s) is None
        if (silent or after_gap) and self._held:
            self._settle(passed=False)
            self._release_heard()
            if not silent and self._heard_until_s < end_s - 1:
                self._ready.append(Sample(end_s - 1, None, None, None))
        if silent or current_a is None:
            if self._ready and self._ready[-1].current_a is None:
                self._ready.pop()  # one sample stands for a whole gap
            self._ready.append(Sample(end_s, None, voltage_v if passed else None, *others))
            return silent
        if passed is not None:
            self._settle(passed)
        self._held.append(Sample(end_s, current_a, voltage_v, *others))
        self._unproven += passed is None
        if heard:
            self._heard_until_s = end_s
            if not self._unproven:
                self._release_heard()
        return False

    def _zero_temperature(self, end_s: float) -> bool:
        return any(
            t.zero_since_s is not None and end_s - t.zero_since_s <= WAKE_UP_S for t in self._temperatures
        )

    def _settle(self, passed: bool) -> None:
        if self._unproven and not passed:
            self._held[-self._unproven :] = [
                s._replace(voltage_v=None) for s in self._held[-self._unproven :]
            ]
        self._unproven = 0

    def _release_heard(self) -> None:
        """Pass on the held seconds up to the last that had a current frame, and drop the rest."""
        self._ready += [sample for sample in self._held if sample.time_s <= self._heard_until_s]
        self._held = []


def _mean(channels: Sequence[Channel], end_s: float) -> float | None:
    values = [value for channel in channels if (value := channel.close(end_s)) is not None]
    return sum(values) / len(values) if values else None
