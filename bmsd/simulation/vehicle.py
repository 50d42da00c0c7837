"""Speed schedules of our own, and the power that a car needs to follow one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle, pairwise
from random import Random

# For each kind of road: cruising speeds in km/h, speed changes between stops, and seconds at a stop.
_ROADS = {
    "urban": ((20, 60), (2, 6), (2, 14)),
    "rural": ((50, 100), (5, 12), (2, 8)),
    "motorway": ((90, 135), (12, 30), (2, 5)),
}
SCHEDULES = ("mixed", *_ROADS)


@dataclass(frozen=True)
class Vehicle:
    """A compact car on a level road."""

    mass_kg: float = 1450.0
    drag_area_m2: float = 0.68
    rolling: float = 0.010
    motor_w: float = 80_000.0
    efficiency: float = 0.88  # between battery and wheel, either way
    regenerated: float = 0.7  # the motor's share of braking
    accessories_w: float = 400.0
    battery_wh: float = 24_000.0  # a simulated pack of another size takes its share of the power

    def wheel_power_w(self, from_kmh: float, to_kmh: float) -> float:
        speed_ms, acceleration = (from_kmh + to_kmh) / 7.2, (to_kmh - from_kmh) / 3.6
        force_n = self.mass_kg * (acceleration + 9.81 * self.rolling) + 0.6 * self.drag_area_m2 * speed_ms**2
        return force_n * speed_ms

    def follow(self, speeds_kmh: Iterator[float]) -> Iterator[tuple[float, float]]:
        """Each second's mean speed, and the motor's load as a share of its rating, negative in braking."""
        for before, after in pairwise(speeds_kmh):
            power_w = self.wheel_power_w(before, after)
            load = power_w * (self.regenerated if power_w < 0 else 1.0) / self.motor_w
            yield (before + after) / 2, max(-1.0, min(1.0, load))

    def battery_power_w(self, motor_load: float) -> float:
        losses = self.efficiency if motor_load < 0 else 1 / self.efficiency
        return motor_load * self.motor_w * losses + self.accessories_w


def speeds(schedule: str | Sequence[float], random: Random) -> Iterator[float]:
    """Endless speeds at 1 Hz: a given trace over and over, or random trips on the named kind of road."""
    if not isinstance(schedule, str):
        yield from cycle(schedule)
        return
    while True:
        road = random.choice(("urban", "urban", "rural", "motorway")) if schedule == "mixed" else schedule
        yield from _trip(road, random)


def _trip(road: str, random: Random) -> Iterator[float]:
    cruise_kmh, changes, stop_s = _ROADS[road]
    speed = 0.0
    yield speed
    for target in [*(random.uniform(*cruise_kmh) for _ in range(random.randint(*changes))), 0.0]:
        kmh_per_s = random.uniform(2.0, 6.0)
        while speed != target:
            # Power, not grip, limits acceleration at speed.
            speed = (
                min(target, speed + kmh_per_s / (1 + speed / 60))
                if target > speed
                else max(target, speed - kmh_per_s)
            )
            yield speed
        for _ in range(random.randint(3, 20) if target else random.randint(*stop_s)):
            speed = max(0.0, speed + random.gauss(0, 0.3)) if target else 0.0
            yield speed
