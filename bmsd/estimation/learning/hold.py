"""A voltage that stays at one level, as under a charger's limit or on float."""

_HELD_V, _SAME_V = 0.01, 1e-9
_LEAST_C_RATE, _FALLEN_SHARE = 0.01, 0.75


class Hold:
    def __init__(self) -> None:
        self._last_v: float | None = None
        self._count_v = 0.0  # the voltage's last change: a coarse signal's is one count
        self.sure_v = 0.0  # the least that was rounded to the reading
        self._begin(0.0)

    def _begin(self, cell_v: float) -> None:
        self._level_v, self.seconds = cell_v, 0
        self.most_c_rate = 0.0  # of charge, that this voltage has driven
        self.tapering_s = 0  # with a charge well below that

    def push(self, c_rate: float, cell_v: float, recent_c_rate: float, seconds: int) -> None:
        if self._last_v is not None and abs(cell_v - self._last_v) > _SAME_V:
            self._count_v = abs(cell_v - self._last_v)
        self._last_v, self.sure_v = cell_v, cell_v - self._count_v / 2
        if abs(cell_v - self._level_v) > _HELD_V:
            self._begin(cell_v)
        self.seconds += seconds
        self.most_c_rate = max(self.most_c_rate, -max(c_rate, recent_c_rate))
        if _LEAST_C_RATE < -c_rate < _FALLEN_SHARE * self.most_c_rate:
            self.tapering_s += seconds
