"""What the samples say of the wiring and the configuration, whatever the method."""

from bmsd.estimation.model import Cell

_MIN_STEP_C_RATE = 0.03
_MIN_STEP_V = 0.001
_REVERSED_VOTES = 5
_MAX_VOTES = 12
_RESISTANCE_MEMORY = 0.99  # for each step of the current, so that a rest forgets nothing
_MIN_STEP_POWER = 0.02
_RAMP_SHARE = 0.02


class StepResponse:
    """The voltage's answer to steps of the current: the one-second resistance, and the current's sign."""

    def __init__(self) -> None:
        self._last: tuple[float, float] | None = None
        self._power = self._drop = 0.0
        self._votes = 0
        self.reversed = False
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
        if abs(drop_v) > _MIN_STEP_V:
            vote = 1 if step * drop_v > 0 else -1
            self._votes = min(max(self._votes + vote, -_MAX_VOTES), _MAX_VOTES)
            # Noise can win a few votes, but not the regression too, nor against a real resistance.
            wrong_way = self._drop < -0.002 * self._power and self._power > _MIN_STEP_POWER
            self.reversed = wrong_way and self._votes <= (0 if self.reversed else -_REVERSED_VOTES)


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
        return (
            f"the voltage does not fit series = {self._series} for cells of "
            f"{cell.cutoff_v:.1f} to {cell.full_v:.1f} V; "
            f"if the pack is connected, set `series` (--series) to its count, about {fewest}"
            + (f" to {most}" if most > fewest else "")
        )
