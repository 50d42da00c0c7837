"""Running sums over the recent past: the circuit's state, the pack's resistance, and how it is being used."""

from bmsd.estimation.circuit import Circuit

_MIN_STEP_C_RATE = 0.03
_STEP_MEMORY = 0.99  # for each step of the current, so that a rest forgets nothing
_PRIOR_STEP_POWER = 0.05
_NO_STEPS = (0.0,) * 8
_MEAN_TIME_S = 600
_CHARGING_AFTER_S = 60
# A drive is remembered for this much discharge, in C-rate seconds, and so through any rest or charge.
_DRIVE_MEMORY, _PEAK_MEMORY = 0.15 * 3600, 1.5 * 3600
_PRIOR_DRAWN = 60.0


class Usage:
    def __init__(self, circuit: Circuit, typical_drive: list[float]) -> None:
        """`typical_drive` stands in until a drive has been seen: its C-rate, slow mean and peak."""
        self.use(circuit)
        self.c_rates = [0.0, 0.0, 0.0, 0.0]  # through the series resistor and each pair's
        self._last_v: float | None = None
        # Sums over the current's steps: see `resistance_scale`.
        self._steps = _NO_STEPS
        self.mean_c_rate = 0.0
        self._mean_age_s = self._charging_s = 0
        self._drive_c_rate, self._sustained_c_rate, self._typical_peak_c_rate = map(float, typical_drive)
        self._peak_c_rate = 0.0
        self._drawn = _PRIOR_DRAWN

    def use(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._gains = [1 - kept for kept in circuit.kept]

    def push(self, c_rate: float, cell_v: float, temperature_c: float, soc: float, seconds: int = 1) -> None:
        last, fast, middle, slow = self.c_rates
        a, b, c = self._gains if seconds == 1 else [1 - kept**seconds for kept in self._circuit.kept]
        a, b, c = a * (c_rate - fast), b * (c_rate - middle), c * (c_rate - slow)
        self.c_rates = [c_rate, fast + a, middle + b, slow + c]

        step, last_v, self._last_v = c_rate - last, self._last_v, cell_v
        if last_v is not None and not -_MIN_STEP_C_RATE < step < _MIN_STEP_C_RATE:
            power, drop_v, kept, sums = step * step, last_v - cell_v, _STEP_MEMORY, self._steps
            self._steps = (
                kept * sums[0] + power,
                kept * sums[1] + step * a,
                kept * sums[2] + step * b,
                kept * sums[3] + step * c,
                kept * sums[4] + step * drop_v,
                kept * sums[5] + power * temperature_c,
                kept * sums[6] + power * soc,
                kept * sums[7] + drop_v * drop_v,
            )

        if (drawn := min(c_rate * seconds, _DRIVE_MEMORY)) > 0:
            if self._drawn < _DRIVE_MEMORY:
                self._drawn += drawn
            share, peak = drawn / self._drawn, self._peak_c_rate
            self._drive_c_rate += share * (c_rate - self._drive_c_rate)
            self._sustained_c_rate += share * (slow - self._sustained_c_rate)
            self._peak_c_rate = c_rate if c_rate > peak else peak * (1 - drawn / _PEAK_MEMORY)

        # The mean starts again when a charge begins or ends.
        was_charging = self._charging_s >= _CHARGING_AFTER_S
        self._charging_s = self._charging_s + seconds if c_rate < 0 else 0
        if was_charging != (self._charging_s >= _CHARGING_AFTER_S):
            self._mean_age_s = 0
        if self._mean_age_s < _MEAN_TIME_S:
            self._mean_age_s += seconds
        self.mean_c_rate += (c_rate - self.mean_c_rate) * seconds / self._mean_age_s

    def skip(self, gap_s: float) -> None:
        self._last_v = None
        self.c_rates = [
            0.0,
            *(c * kept**gap_s for c, kept in zip(self.c_rates[1:], self._circuit.kept, strict=True)),
        ]
        if gap_s > _CHARGING_AFTER_S:
            self._mean_age_s = self._charging_s = 0

    def forget_steps(self) -> None:
        self._last_v, self._steps = None, _NO_STEPS

    def snapshot(self) -> list[float]:
        """How the pack is driven, so that its energy is right at once after a restart."""
        return [self._drive_c_rate, self._sustained_c_rate, self._peak_c_rate, self._drawn]

    def restore(self, snapshot: list[float]) -> None:
        drive, sustained, peak, drawn = map(float, snapshot)
        if not (abs(drive) + abs(sustained) + abs(peak) < 1000 and 0 < drawn < 2 * _DRIVE_MEMORY):
            raise ValueError("the remembered drive is out of range")
        self._drive_c_rate, self._sustained_c_rate, self._peak_c_rate, self._drawn = (
            drive,
            sustained,
            peak,
            drawn,
        )

    @property
    def charging(self) -> bool:
        """Steadily, and not just in braking."""
        return self._charging_s >= _CHARGING_AFTER_S

    @property
    def drive_c_rates(self) -> list[float]:
        """The resistors' currents under which most of the recent charge was drawn."""
        drive, sustained = self._drive_c_rate, self._sustained_c_rate
        return [drive, (3 * drive + sustained) / 4, (drive + 2 * sustained) / 3, sustained]

    @property
    def peak_c_rates(self) -> list[float]:
        """Their currents at a recent peak, which is where a drive meets the cut-off."""
        drive, sustained = self._drive_c_rate, self._sustained_c_rate
        peak = max(self._peak_c_rate, drive, self._typical_peak_c_rate * (1 - self._drawn / _DRIVE_MEMORY))
        return [peak, (peak + drive) / 2, drive, sustained]

    def resistance_scale(self, soh: float) -> float:
        """The pack's resistance over the circuit's.

        They are compared at the temperature and SOC at which the steps were seen, so the ratio still holds
        after the pack has cooled overnight. Until there are steps, it is what the model expects at this SOH.
        """
        expected = self._circuit.ageing(soh)
        *moves, drop_v, temperature_c, soc, drop_power = self._steps
        power = moves[0]
        if drop_v <= 0:
            return expected
        resistances = self._circuit.near(soc / power, temperature_c / power)[3:]
        modelled_v = sum(r * move for r, move in zip(resistances, moves * 2, strict=True)) / 2
        if modelled_v <= 0:
            return expected
        # Signals that are out of step pull the slope down, by as much as they leave unexplained.
        least, explained = drop_v / modelled_v, drop_v * drop_v / (power * drop_power)
        measured, trust = min(max(expected, least), least / explained), power / (power + _PRIOR_STEP_POWER)
        return min(max(trust * measured + (1 - trust) * expected, 0.2), 10.0)
