"""What follows from current and voltage alone, before anything is known of the pack."""

from bmsd.estimation.diagnosis.sensors import StepResponse
from bmsd.estimation.learning.knee import Knee
from bmsd.estimation.learning.library import Library
from bmsd.estimation.learning.load import TAUS_S, CountError, Polarisation


class Observer:
    def __init__(self, library: Library) -> None:
        self.load = Polarisation()
        self.seconds = 1  # of the last step
        self.variance = 0.0  # that it added to the counted charge
        self.missing = 0.0  # the SOC short of full, past the knee of a flat curve; else 0
        self.response = StepResponse()
        self._count_error = CountError()
        self._knee = Knee(library.typical_v) if library.flat else None

    def push(self, c_rate: float, cell_v: float, seconds: int = 1) -> None:
        self.seconds = seconds
        self.load.push(c_rate, seconds)
        self.response.push(c_rate, cell_v)
        self.variance = self._count_error.push(c_rate, cell_v, seconds)
        if self._knee:
            self.missing = self._knee.push(
                c_rate,
                cell_v,
                self.load.c_rates[2],
                self.response.resistance_v_per_c,
                seconds,
                repeated=self._count_error.repeated,
            )

    def coast(self, c_rate: float) -> None:
        self.load.push(c_rate)
        self.response.interrupt()
        self.seconds, self.variance, self.missing = 1, CountError.of_good_sensor(c_rate), 0.0

    def skip(self, gap_s: float) -> None:
        self.load.skip(gap_s)
        self.response.interrupt()
        if self._knee and gap_s > TAUS_S[1]:
            self._knee.restart()
        elif self._knee:
            self._knee.interrupt()
