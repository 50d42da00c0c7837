"""Noise on the current, or an inverter's ripple sampled at random, and its removal.

The voltage does not answer those steps, so they would teach every measure of resistance that there is none.
"""

from bmsd.estimation.diagnosis.sensors import StepResponse

_LEAST_C_RATE, _SAME = 0.005, 1e-9
_RATE_S, _NOISY_RATE = 10, 0.5  # white noise turns in two seconds of three, and a drive in one
_TURNS_KEPT = 0.85
_KEPT_S = 600
_GROWTH, _DECLINE = 0.5, 0.03
_STEP_SIZES, _SURE_SIZES = 1.5, 5.0
_SMOOTHING_S, _REPAID_S = 10, 30


class Jitter:
    def __init__(self, response: StepResponse) -> None:
        self._response = response
        self._last = (0.0, 0.0, 0.0, 0.0)  # current and voltage, and the change of each
        self.forget()

    def forget(self) -> None:
        self._rate = 0.0  # of the current's turns, in a second
        self._bends = (0.0, 0.0)  # of current and voltage at recent turns
        self._size_c_rate = _LEAST_C_RATE  # of the larger turns that were not answered
        self._noisy_s = 0  # for so long yet
        self._mean_c_rate = self._noise_c_rate = self._owed = 0.0

    def noise(self, c_rate: float, cell_v: float, seconds: int) -> float:
        """What to take off the current: nothing if it is clean, or has stepped. Over time it sums to 0."""
        last_c_rate, last_v, last_rise, last_rise_v = self._last
        rise, rise_v = c_rate - last_c_rate, cell_v - last_v
        self._last = (c_rate, cell_v, rise, rise_v)
        self._rate *= (1 - 1 / _RATE_S) ** seconds
        if rise * last_rise < 0 and seconds == 1:
            self._turn(min(abs(rise), abs(last_rise)), rise - last_rise, last_rise_v - rise_v)
        if self._noisy_s <= 0:
            self._mean_c_rate = c_rate
            return 0.0
        self._noisy_s -= seconds
        # A repeated reading must still look like one.
        if abs(rise) + abs(rise_v) > _SAME:
            self._noise_c_rate = c_rate - self._smoothed(c_rate, -rise_v, seconds)
        self._owed += self._noise_c_rate * seconds
        return self._noise_c_rate

    def _smoothed(self, c_rate: float, drop_v: float, seconds: int) -> float:
        step = c_rate - self._mean_c_rate
        sizes = abs(step) / self._size_c_rate
        if sizes > _SURE_SIZES or (sizes > _STEP_SIZES and self._response.answers(step, drop_v)):
            self._mean_c_rate = c_rate
            return c_rate
        self._mean_c_rate += step * seconds / (seconds + _SMOOTHING_S)
        return self._mean_c_rate + self._owed / _REPAID_S

    def _turn(self, size_c_rate: float, bend: float, bend_v: float) -> None:
        if size_c_rate < _LEAST_C_RATE:
            return
        self._rate += 1 / _RATE_S
        # Only their sizes, since a voltage that is late, or a sign that is wrong, still answers.
        self._bends = (_TURNS_KEPT * self._bends[0] + abs(bend), _TURNS_KEPT * self._bends[1] + abs(bend_v))
        if self._rate > _NOISY_RATE and not self._response.answers(2 * self._bends[0], self._bends[1]):
            self._noisy_s = _KEPT_S
        beyond = (_LEAST_C_RATE if self._response.answers(bend, bend_v) else size_c_rate) - self._size_c_rate
        self._size_c_rate += beyond * (_GROWTH if beyond > 0 else _DECLINE)
