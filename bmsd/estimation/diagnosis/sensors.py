"""What the samples say of the wiring and the configuration, whatever the method."""

from math import remainder

from bmsd.estimation.model import Cell

MIN_STEP_C_RATE = 0.03
_RESISTANCE_MEMORY = 0.99  # for each step of the current, so that a rest forgets nothing
_MIN_STEP_POWER = 0.02
_USUAL_RESISTANCE_V_PER_C, ANSWERED_SHARE, _GLITCH_SHARE = 0.04, 0.25, 0.02
_MIN_DROP_V, MIN_RESISTANCE_V_PER_C = 0.001, 0.003
_QUANTA_V = (1.0, 0.5, 0.25, 0.2, 0.125, 0.1, 0.0625, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001)
_USUAL_RESOLUTION = 0.002  # of a cell's voltage, until one has been held
_FIRST_NOISE_V, _NOISE_STEP = 0.008, 1.03
_BENT_SHARE = 0.1  # of a drop: no cell is quite linear
_RAMP_SHARE = 0.02


class StepResponse:
    """The voltage's answer to steps of the current: the one-second resistance."""

    def __init__(self) -> None:
        self._last: tuple[float, float] | None = None
        self._step = self._power = self._drop = 0.0
        self.steps = 0  # that were answered
        self.noise_v = _FIRST_NOISE_V  # a running median of what the resistance leaves unexplained
        self.resistance_v_per_c: float | None = None

    def interrupt(self) -> None:
        self._last = None

    def forget(self) -> None:
        self._power = self._drop = 0.0
        self.resistance_v_per_c = None

    def share_answered(self, step: float, drop_v: float) -> float:
        return drop_v / (step * (self.resistance_v_per_c or _USUAL_RESISTANCE_V_PER_C))

    def answers(self, step: float, drop_v: float) -> bool:
        return self.share_answered(step, drop_v) > ANSWERED_SHARE

    def push(self, c_rate: float, cell_v: float) -> None:
        last, self._last = self._last, (c_rate, cell_v)
        before, step = self._step, c_rate - last[0] if last else 0.0
        self._step = step
        if last is None or -MIN_STEP_C_RATE < step < MIN_STEP_C_RATE:
            return
        drop_v = last[1] - cell_v
        weight = step * step
        if self.answers(step, drop_v):
            self.steps += 1
        elif before * step < 0:
            return  # noise, or the end of a glitch
        else:
            # One glitch of the current would outweigh hundreds of true steps.
            weight = min(weight, _GLITCH_SHARE * self._power + _MIN_STEP_POWER / 4)
        self._power = _RESISTANCE_MEMORY * self._power + weight
        self._drop = _RESISTANCE_MEMORY * self._drop + weight * drop_v / step
        if resistance := self.resistance_v_per_c:
            larger = abs(drop_v - resistance * step) > self.noise_v + _BENT_SHARE * resistance * abs(step)
            self.noise_v = (
                self.noise_v * _NOISE_STEP if larger else max(self.noise_v / _NOISE_STEP, _MIN_DROP_V)
            )
        known = self._power > _MIN_STEP_POWER and self._drop > MIN_RESISTANCE_V_PER_C * self._power
        self.resistance_v_per_c = self._drop / self._power if known else None


class Resolution:
    """The voltage signal's smallest step: the largest round figure that divides every value it has held.

    A span's mean counts as held, so a slow sender's passes for fine. Its faults then show sooner.
    """

    def __init__(self, series: int) -> None:
        self._series = series
        self._quanta_v: list[float] = list(_QUANTA_V)
        self.cell_v = _USUAL_RESOLUTION

    def add_held(self, cell_v: float) -> None:
        pack_v = cell_v * self._series
        self._quanta_v = [each for each in self._quanta_v if abs(remainder(pack_v, each)) < 2e-5]
        # A single cell is not read in whole volts.
        fitting = (each / self._series for each in self._quanta_v if each < 0.03 * pack_v)
        self.cell_v = next(fitting, _QUANTA_V[-1] / 10)


class Plausibility:
    """Refuses values that no cell of the model's kind can show, and the ramp that follows them."""

    def __init__(self, cell: Cell, series: int) -> None:
        self._cell, self._series = cell, series
        self._low_v, self._high_v = 0.75 * cell.voltage_v[0], 1.1 * cell.voltage_v[1]
        self.max_c_rate = max(30.0, 3 * max(-cell.c_rate[0], cell.c_rate[1]))
        self._refused_v: float | None = None

    def voltage_fault(self, cell_v: float) -> str | None:
        if not self._low_v <= cell_v <= self._high_v:
            self._refused_v = cell_v
            return self._explain(cell_v)
        if self._refused_v is not None:
            before, self._refused_v = self._refused_v, cell_v
            if abs(cell_v - before) > _RAMP_SHARE * cell_v:
                return "the voltage has not settled"
            self._refused_v = None
        return None

    def _explain(self, cell_v: float) -> str:
        cell, pack_v = self._cell, cell_v * self._series
        if cell_v < 0.02 * cell.full_v / self._series:
            return "the voltage reads zero"
        fewest = max(1, round(pack_v / cell.full_v))
        most = max(1, round(pack_v / (0.5 * (cell.full_v + cell.cutoff_v))))
        cells = f"cells of {cell.cutoff_v:.1f} to {cell.full_v:.1f} V"
        if fewest <= self._series <= most:
            return f"the voltage does not fit the model's {cells}; is the model of another chemistry?"
        count = f"{fewest} to {most}" if most > fewest else f"{fewest}"
        return (
            f"the voltage does not fit series = {self._series} for {cells}; if the pack is connected and of "
            f"the model's chemistry, set `series` (--series) to its count, about {count}"
        )
