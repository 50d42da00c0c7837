"""A frozen voltage shows late, and by then it has pulled the SOC. This count has not listened to it."""

from bmsd.estimation.method import Method

_REST_C_RATE = 0.05


class Recount:
    def __init__(self) -> None:
        self._soc: float | None = None  # None while the voltage has had no reason to move
        self._imposed = False

    def interrupt(self) -> None:
        self._soc = None

    def push(self, c_rate: float, seconds: int, still_s: int, method: Method) -> None:
        """Before the method's step, once the voltage has stood for `still_s`."""
        if still_s <= seconds:
            self._soc, self._imposed = None, False
        if self._soc is None and abs(c_rate) > _REST_C_RATE:
            self._soc = method.soc
        if self._soc is not None:
            soh = method.health.soh if method.health else 1.0
            self._soc -= (c_rate - (method.offset_c_rate or 0.0)) * seconds / (3600 * soh)

    def impose(self, method: Method) -> None:
        """After the method's step. From then on the method itself only counts."""
        if self._soc is not None and not self._imposed:
            method.recount(self._soc)
        self._imposed = True
