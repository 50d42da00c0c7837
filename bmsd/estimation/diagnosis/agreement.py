"""Whether a pack's voltage goes with its current at all, however little is known of its cell."""

FROZEN = "the voltage has stood still under a changing load; check its signal"
DISAGREES = (
    "the voltage does not follow the counted charge as a cell of this chemistry would; "
    "check `capacity_ah`, `series` and the current's scale and sign"
)
_STILL_S, _STEP_C_RATE, _STEPS, _RANGE_C_RATE = 60, 0.1, 8, 0.8
_READ_SOC, _COUNTED_SOC = 0.3, 0.5  # a comparison is made when either has moved this far
_RATIOS = (0.2, 2.2)  # of the first to the second. Curves and ageing explain this much
_CLEAR_SIGMA = 0.08


class FrozenVoltage:
    """A parked pack and a steady charge stand still too, so only a changing current tells."""

    def __init__(self) -> None:
        self._cell_v = self._c_rate = self._lowest = self._highest = 0.0
        self._seconds = self._steps = 0

    def push(self, c_rate: float, cell_v: float) -> bool:
        if cell_v != self._cell_v:
            self._cell_v, self._seconds, self._steps = cell_v, 0, 0
            self._c_rate = self._lowest = self._highest = c_rate
            return False
        self._seconds += 1
        self._steps += abs(c_rate - self._c_rate) > _STEP_C_RATE
        self._c_rate, self._lowest, self._highest = (
            c_rate,
            min(self._lowest, c_rate),
            max(self._highest, c_rate),
        )
        return (
            self._seconds >= _STILL_S
            and self._steps >= _STEPS
            and self._highest - self._lowest > _RANGE_C_RATE
        )


class Agreement:
    """Compares how far the SOC read from the voltage has moved with how far the counted one has."""

    def __init__(self) -> None:
        self.strikes = 0  # comparisons in a row that failed
        self._mark: float | None = None
        self._counted = self._variance = 0.0

    def interrupt(self) -> None:
        self._mark = None

    def count(self, soc_change: float, variance: float) -> None:
        self._counted += soc_change
        self._variance += variance

    def read(self, soc: float, sigma: float) -> None:
        if sigma > _CLEAR_SIGMA:
            return
        if self._mark is not None and self._variance < _CLEAR_SIGMA**2:
            read, counted = soc - self._mark, self._counted
            if abs(read) < _READ_SOC and abs(counted) < _COUNTED_SOC:
                return
            agrees = _RATIOS[0] * counted**2 < read * counted < _RATIOS[1] * counted**2
            self.strikes = 0 if agrees else self.strikes + 1
        self._mark, self._counted, self._variance = soc, 0.0, 0.0
