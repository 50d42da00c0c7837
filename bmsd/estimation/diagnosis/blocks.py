"""The slower checks take means over a block of seconds, which costs less and forgives a lag."""

_BLOCK_S = 5


class Blocks:
    def __init__(self) -> None:
        self.interrupt()

    def interrupt(self) -> None:
        self._seconds, self._c_rate_s, self._volt_s = 0, 0.0, 0.0

    def push(self, seconds: int, c_rate: float, cell_v: float) -> tuple[int, float, float] | None:
        """The same three of a block, if one has ended."""
        self._seconds += seconds
        self._c_rate_s += c_rate * seconds
        self._volt_s += cell_v * seconds
        if self._seconds < _BLOCK_S:
            return None
        # Blocks that ended with short spans would fall in step with a pulsed load, and all be alike.
        over_s = self._seconds - _BLOCK_S if seconds < _BLOCK_S else 0
        over = over_s, c_rate * over_s, cell_v * over_s
        seconds = self._seconds - over_s
        block = seconds, (self._c_rate_s - over[1]) / seconds, (self._volt_s - over[2]) / seconds
        self._seconds, self._c_rate_s, self._volt_s = over
        return block
