"""Noise on the current, or an inverter's ripple sampled at random, and its removal.

The voltage does not answer those steps, so they would teach every measure of resistance that there is none.
"""

from bmsd.estimation.diagnosis.sensors import StepResponse

_LEAST_C_RATE, _HARMLESS_C_RATE, _MOST_C_RATE = 0.005, 0.02, 0.3  # of a turn
_HYBRID_V_PER_C = 0.025
_SAME, _SLOWEST_S = 1e-9, 4
_RATE_READINGS, _NOISY_RATE = 10, 0.5  # white noise turns in two readings of three, and a drive in one
_ANSWERS, _NOISY_ANSWERED = (0.4, 2.0), 0.5
_KEPT_S = 600
_GROWTH, _DECLINE = 0.5, 0.03
_STEP_SIZES, _SURE_SIZES = 2.5, 5.0
_SMOOTHED_READINGS, _REPAID_S = 10, 30


class Jitter:
    def __init__(self, response: StepResponse, expected_v_per_c: float | None) -> None:
        self._response = response
        # Real turns this small hardly move a hybrid's voltage, and beside its steps noise does no harm.
        self._watching = expected_v_per_c is None or expected_v_per_c > _HYBRID_V_PER_C
        self._last = (0.0, 0.0, 0.0, 0.0)  # current and voltage, and the change of each
        self._waited_s = 0
        self.forget()

    def forget(self) -> None:
        self._rate = 0.0  # of the current's turns, for each reading
        self._answered = 1.0  # the share of those
        self._size_c_rate = _LEAST_C_RATE  # of the larger turns that were not answered
        self._noisy_s = 0  # for so long yet
        self._mean_c_rate = self._noise_c_rate = self._owed = 0.0

    @property
    def noisy(self) -> bool:
        return self._noisy_s > 0 and self._size_c_rate > _HARMLESS_C_RATE

    def noise(self, c_rate: float, cell_v: float, seconds: int) -> float:
        """What to take off the current: nothing if it is clean, or has stepped. Over time it sums to 0."""
        last_c_rate, last_v, last_rise, last_rise_v = self._last
        rise, rise_v = c_rate - last_c_rate, cell_v - last_v
        self._waited_s += seconds
        if new := abs(rise) + abs(rise_v) > _SAME:
            # Between slower readings a drive turns as often as noise does.
            rise *= self._waited_s <= _SLOWEST_S
            self._last, self._waited_s = (c_rate, cell_v, rise, rise_v), 0
            self._rate *= 1 - 1 / _RATE_READINGS
            if rise * last_rise < 0 and self._watching:
                self._turn(min(abs(rise), abs(last_rise)), rise - last_rise, last_rise_v - rise_v)
        if self._noisy_s <= 0:
            self._mean_c_rate = c_rate
            return 0.0
        self._noisy_s -= seconds
        # A repeated reading must still look like one.
        if new:
            self._noise_c_rate = c_rate - self._smoothed(c_rate, -rise_v)
        self._owed += self._noise_c_rate * seconds
        return self._noise_c_rate

    def _smoothed(self, c_rate: float, drop_v: float) -> float:
        step = c_rate - self._mean_c_rate
        sizes = abs(step) / self._size_c_rate
        if sizes > _SURE_SIZES or (sizes > _STEP_SIZES and self._response.answers(step, drop_v)):
            self._mean_c_rate = c_rate
            return c_rate
        self._mean_c_rate += step / _SMOOTHED_READINGS
        return self._mean_c_rate + self._owed / _REPAID_S

    def _turn(self, size_c_rate: float, bend: float, bend_v: float) -> None:
        if not _LEAST_C_RATE < size_c_rate < _MOST_C_RATE:
            return
        self._rate += 1 / _RATE_READINGS
        # By its size alone, as under a wrong sign it still answers.
        answered = _ANSWERS[0] < abs(self._response.share_answered(bend, bend_v)) < _ANSWERS[1]
        self._answered += (answered - self._answered) / _RATE_READINGS
        if self._rate > _NOISY_RATE and self._answered < _NOISY_ANSWERED:
            self._noisy_s = _KEPT_S
        beyond = (_LEAST_C_RATE if answered else size_c_rate) - self._size_c_rate
        self._size_c_rate += beyond * (_GROWTH if beyond > 0 else _DECLINE)
