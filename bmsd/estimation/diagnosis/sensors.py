"""What the samples say of the wiring and the configuration, whatever the method."""

from bmsd.estimation.model import Cell

_MIN_STEP_C_RATE = 0.03
_RESISTANCE_MEMORY = 0.99  # for each step of the current, so that a rest forgets nothing
_MIN_STEP_POWER = 0.02
_BLOCK_S = 5
_MIN_DROP_V, _MIN_RESISTANCE_V_PER_C = 0.001, 0.003
_REVERSED_VOTES, _MAX_VOTES = 4, 20
_RAMP_SHARE = 0.02


class StepResponse:
    """The voltage's answer to steps of the current: the one-second resistance."""

    def __init__(self) -> None:
        self._last: tuple[float, float] | None = None
        self._power = self._drop = 0.0
        self.resistance_v_per_c: float | None = None

    def interrupt(self) -> None:
        self._last = None

    def push(self, c_rate: float, cell_v: float) -> None:
        last, self._last = self._last, (c_rate, cell_v)
        if last is None or -_MIN_STEP_C_RATE < (step := c_rate - last[0]) < _MIN_STEP_C_RATE:
            return
        drop_v = last[1] - cell_v
        self._power = _RESISTANCE_MEMORY * self._power + step * step
        self._drop = _RESISTANCE_MEMORY * self._drop + step * drop_v
        known = self._power > _MIN_STEP_POWER and self._drop > 0
        self.resistance_v_per_c = self._drop / self._power if known else None


class CurrentSign:
    """Whether the voltage rises with the current. Means over blocks are compared, as a voltage may lag."""

    def __init__(self) -> None:
        self._last: tuple[float, float] | None = None
        self._votes = 0
        self.reversed = False
        self.interrupt()

    def interrupt(self) -> None:
        self._last, self._seconds, self._c_rate, self._cell_v = None, 0, 0.0, 0.0

    def push(self, c_rate: float, cell_v: float) -> None:
        self._seconds += 1
        self._c_rate += c_rate
        self._cell_v += cell_v
        if self._seconds < _BLOCK_S:
            return
        last, means = self._last, (self._c_rate / _BLOCK_S, self._cell_v / _BLOCK_S)
        self.interrupt()
        self._last = means
        if last and abs(step := means[0] - last[0]) > _MIN_STEP_C_RATE:
            # A drop far below any cell's resistance is relaxation, or the SOC moving.
            drop_v = last[1] - means[1]
            if abs(drop_v) > max(_MIN_DROP_V, _MIN_RESISTANCE_V_PER_C * abs(step)):
                self._votes = min(
                    max(self._votes + (1 if step * drop_v > 0 else -1), -_MAX_VOTES), _MAX_VOTES
                )
                self.reversed = self._votes <= (0 if self.reversed else -_REVERSED_VOTES)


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
