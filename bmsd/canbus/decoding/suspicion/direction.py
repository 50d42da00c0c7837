"""A current that can have only one sign, in a pack that is also charged."""

import math

from bmsd.canbus.database.directions import charge_codes, charge_currents, direction_signals
from bmsd.canbus.database.model import Database
from bmsd.canbus.database.signal import Signal
from bmsd.canbus.decoding.suspicion.evidence import Evidence, Second
from bmsd.config.text import printable
from bmsd.estimation.types import Sample

_STEADY_S = 2
_RISING_S = 240


class NoDirection:
    def __init__(self, evidence: Evidence, database: Database) -> None:
        self._evidence, self._voltage = evidence, _WrongWay(evidence)
        mapped = evidence.current.mapped
        directions = direction_signals(database, mapped.message)
        currents = [pair for pair in charge_currents(database) if pair[1] is not mapped.signal]
        self._flags = {signal: charge_codes(signal) for _, signal in directions if signal in evidence.beside}
        self._first_codes: dict[Signal, int] = {}
        self._currents = [signal for _, signal in currents if signal in evidence.beside]
        # One in another message is not being read, but its being there says enough.
        self._is_elsewhere = bool(directions) and not self._flags
        message, signal = next(iter(directions or currents), (None, None))
        other = printable(f"{message.name}.{signal.name}") if message and signal else "Message.Signal"
        remedy = f'add direction = {{ name = "{other}", charge = [CODE] }} to it'
        if currents and not directions:
            remedy = f'write sum = ["{printable(mapped.name)}", {{ name = "{other}", scale = -1 }}]'
        self._message = f"{evidence.name} has a magnitude but no direction, so a charge is misread; {remedy}"

    def __call__(self, second: Second) -> str | None:
        signs = [self._voltage.moves_wrongly(sample) for sample in second.samples]
        for _, current_a, data in second.readings[-1:]:
            if abs(current_a) > self._evidence.step_a:
                signs += [self._is_elsewhere, *(self._says_charge(signal, data) for signal in self._flags)]
            elif not current_a:
                held = (signal for signal in self._currents if len(data) >= signal.bits.size)
                signs += [0 < signal.bits.get(data) < signal.bits.mask for signal in held]
        return self._message if any(signs) else None

    def _says_charge(self, signal: Signal, data: bytes | bytearray) -> bool:
        """Without a value table, a change of code shows that one of the two is a charge."""
        if len(data) < signal.bits.size:
            return False
        code, codes = signal.bits.get(data), self._flags[signal]
        return code in codes if codes else code != self._first_codes.setdefault(signal, code)


class _WrongWay:
    """Watches for a voltage that moves as if the current had the other sign."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        self._since = self._last = (math.nan,) * 3  # time, current and voltage
        self._rises = 0

    def moves_wrongly(self, sample: Sample) -> bool:
        time_s, current_a, voltage_v = sample[:3]
        (since_s, since_a, since_v), (last_s, last_a, last_v) = self._since, self._last
        if current_a is None or not voltage_v:
            self._since = self._last = (math.nan,) * 3
            return False
        self._last = time_s, current_a, voltage_v
        if not abs(current_a - since_a) <= self._evidence.step_a:
            self._since = self._last
            # A voltage that lags can move the wrong way in the second after the opposite step.
            is_clear = last_s - since_s >= _STEADY_S and abs(voltage_v / last_v - 1) > 0.001
            return is_clear and self._evidence.answers(last_a - current_a, last_v, voltage_v)
        if time_s - since_s < _RISING_S:
            return False
        self._since = self._last
        rise = (voltage_v / since_v - 1) * math.copysign(1, current_a)
        self._rises = self._rises + 1 if abs(current_a) > self._evidence.step_a and rise > 0.001 else 0
        return self._rises >= 2  # once may be the recovery from a heavier load
