"""What is asked of a pack. Each load drives it and yields its rows, until the load is done."""

from collections.abc import Iterator
from random import Random

from bmsd.simulation.pack import Pack, Row
from bmsd.simulation.vehicle import Vehicle

Drive = Iterator[tuple[float, float]]  # speed in km/h and motor load, each second

WINDOW_S = 120
_CHARGED_C_RATE = 0.05
_HYBRID_BAND = 0.005  # how far SOC may stray from its plan before the engine takes over
_HYBRID_PEAK = 1.7  # the motor's rating, over the load's mean current


def rest(pack: Pack, seconds: int) -> Iterator[Row]:
    for _ in range(seconds):
        yield pack.step(0.0)


def constant_current(pack: Pack, current_a: float) -> Iterator[Row]:
    """Until a limit is reached."""
    while True:
        row = pack.step(current_a)
        if pack.limited:
            return
        yield row


def constant_power(pack: Pack, power_w: float) -> Iterator[Row]:
    """Until a limit is reached."""
    while True:
        row = pack.step(pack.current_for(power_w))
        if pack.limited:
            return
        yield row


def charge(pack: Pack, c_rate: float) -> Iterator[Row]:
    """Constant current, then constant voltage until the current has fallen to C/20."""
    while True:
        yield pack.step(-c_rate * pack.spec.capacity_ah)
        if pack.limited and -pack.c_rate < _CHARGED_C_RATE:
            return


def electric(pack: Pack, drive: Drive, vehicle: Vehicle, until_soc: float) -> Iterator[Row]:
    """The pack moves the car, down to `until_soc` or until it cannot."""
    spec = pack.spec
    share = spec.capacity_ah * spec.series * spec.nominal_v / vehicle.battery_wh
    for speed_kmh, motor_load in drive:
        power_w = share * vehicle.battery_power_w(motor_load)
        yield pack.step(pack.current_for(power_w), speed_kmh, motor_load)
        if pack.soc <= until_soc or (pack.limited and power_w > 0 and pack.c_rate < _CHARGED_C_RATE):
            return


def bursts(pack: Pack, random: Random, until_soc: float, c_rates: tuple[float, float]) -> Iterator[Row]:
    """A small hybrid on hills: it assists or regenerates for seconds or minutes, and idles between."""
    direction = 1 if until_soc > pack.soc else -1
    for _ in range(200):
        charges = (random.random() < 0.75) == (direction > 0)
        c_rate = c_rates[0 if charges else 1] * random.random() ** 2
        # The harder a burst, the shorter.
        seconds = round(random.uniform(1, 15) ** 2 / (1 + abs(c_rate) / 2)) + 1
        idle_c_rate, idle_s = random.choice((0.0, 0.0, 0.15, 0.5)), random.choice((0, 3, 10, 30, 100))
        for second in range(seconds + idle_s):
            yield pack.step((c_rate if second < seconds else idle_c_rate) * pack.spec.capacity_ah)
            if direction * (pack.soc - until_soc) >= 0:
                return


def hybrid(
    pack: Pack, drive: Drive, random: Random, until_soc: float, soc_per_window: float, c_rate: float
) -> Iterator[Row]:
    """A mild hybrid's motor, which keeps a mean |I| of `c_rate` while SOC moves to `until_soc`.

    It assists in acceleration and regenerates in braking. Otherwise, or when SOC has strayed from its plan,
    it generates if SOC is under the plan and assists if it is over.
    """
    direction = 1 if until_soc > pack.soc else -1
    plan = pack.soc
    arrears = 0.0  # throughput that stops and limits have withheld, in C-rate seconds
    pulse_s, sign, strength = 0, 1, 1.0
    peak_c_rate = _HYBRID_PEAK * c_rate
    patience_s = 2 * WINDOW_S * abs(until_soc - pack.soc) / soc_per_window + WINDOW_S
    for second, (speed_kmh, demand) in enumerate(drive):
        plan += direction * soc_per_window / WINDOW_S
        surplus = pack.soc - plan
        if pulse_s <= 0 or sign * surplus < -_HYBRID_BAND:
            follows_driver = abs(demand) > 0.08 and abs(surplus) < _HYBRID_BAND
            sign = 1 if (demand if follows_driver else surplus) > 0 else -1
            pulse_s, strength = random.randint(2, 12), random.uniform(0.45, 1.35)
        pulse_s -= 1
        asked = min(c_rate * (strength + abs(demand)) + arrears / 30, peak_c_rate)
        if speed_kmh == 0 and sign > 0:
            asked = 0.03 * c_rate  # nothing to assist: the accessories alone
        asked = sign * max(asked, 0.0)
        yield pack.step(asked * pack.spec.capacity_ah, speed_kmh, asked / peak_c_rate)
        arrears = 0.98 * arrears + c_rate - abs(pack.c_rate)
        # A cold or old pack may never take the last of the charge at this rate.
        if direction * (pack.soc - until_soc) >= 0 or second > patience_s:
            return
