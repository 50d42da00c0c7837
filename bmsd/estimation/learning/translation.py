"""Reading a pack with a bank that knows one other cell.

Each second is translated for it: the pack's voltage becomes the one that the bank's cell would show under the
same load, at the SOC that the pack's voltage stands for.
"""

from bmsd.estimation.circuit import Circuit
from bmsd.estimation.health.classes import soh_class
from bmsd.estimation.learning.cell import LearnedCell
from bmsd.estimation.learning.observer import Observer
from bmsd.estimation.learning.reader import PackReader, PackReading
from bmsd.estimation.method import Health
from bmsd.estimation.model import Range
from bmsd.estimation.narx.bank import Bank
from bmsd.estimation.narx.loop import MIN_DOUBT

_OLDEST_SOH = 0.75  # of a bank's networks


class TranslatingReader(PackReader):
    def __init__(self, bank: Bank, own: Circuit, temperatures_c: Range | None) -> None:
        super().__init__()
        self._bank, self._own = bank, own
        self._own_c = temperatures_c or (25.0, 25.0)
        self._own_gains = [1 - kept for kept in own.kept]
        self.restart(None)

    def adopt(self, cell: LearnedCell) -> None:
        super().adopt(cell)
        self._own_soh = min(max(cell.soh, _OLDEST_SOH), 1.0) if self._bank.aged else self._bank.parameters.soh
        self._bank.select(Health(cell.soh, MIN_DOUBT, soh_class(self._own_soh), None))
        self._own_ageing = self._own.ageing(self._own_soh) if self._bank.aged else 1.0

    def restart(self, soc: float | None) -> None:
        super().restart(soc)
        self._bank.restart(soc)
        self._own_c_rates = (0.0, 0.0, 0.0)

    def read(self, observer: Observer) -> PackReading:
        bank, reading = self._bank, self._on_curve(self._by_circuit())
        bank.read(0.0)
        if bank.outside:
            return reading
        # The bank sees the pack through the circuit, so it has that one's error and its own.
        variance = reading.noise_sigma**2 + reading.shape_sigma**2
        shift_soc = (bank.soc - reading.soc) * variance / (2 * variance + bank.sigma**2)
        rest = reading.rest._replace(shift_soc=reading.rest.shift_soc + shift_soc)
        return reading._replace(soc=reading.soc + shift_soc, rest=rest)

    def _push(self, c_rate: float, cell_v: float, temperature_c: float, rest_v: float, seconds: int) -> None:
        soc, c_rate = self._soc_at(rest_v) + self._lead, c_rate * self._own_soh / self._cell.soh
        for _ in range(seconds):
            self._translate(soc, c_rate, temperature_c)

    def _translate(self, soc: float, c_rate: float, temperature_c: float) -> None:
        (fast, middle, slow), (a, b, c) = self._own_c_rates, self._own_gains
        fast, middle, slow = self._own_c_rates = (
            fast + a * (c_rate - fast), middle + b * (c_rate - middle), slow + c * (c_rate - slow)
        )  # fmt: skip
        temperature_c = min(max(temperature_c, self._own_c[0]), self._own_c[1])
        ocv_v, _, _, out0, out1, out2, out3, in0, in1, in2, in3 = self._own.near(soc, temperature_c)
        drop_v = (
            c_rate * (out0 if c_rate > 0 else in0)
            + fast * (out1 if fast > 0 else in1)
            + middle * (out2 if middle > 0 else in2)
            + slow * (out3 if slow > 0 else in3)
        )
        self._bank.push(c_rate, ocv_v - self._own_ageing * drop_v, temperature_c, 0.0, self._own_soh)
