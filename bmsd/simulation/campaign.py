"""A varied set of logs to train on: each another pack, at another age and temperature."""

from collections.abc import Iterator
from itertools import islice
from random import Random

from bmsd.simulation import loads
from bmsd.simulation.pack import Pack, Row
from bmsd.simulation.specs import PackSpec
from bmsd.simulation.vehicle import SCHEDULES, Vehicle, speeds

SOH_RANGE = (0.72, 1.02)
_GOLDEN = 0.6180339887


def campaign(
    spec: PackSpec, logs: int, seed: int = 0, soh: float | None = None
) -> Iterator[tuple[str, Iterator[Row]]]:
    """Each log's name and rows. Ages are spread evenly unless `soh` is given."""
    coldest_c, hottest_c = spec.campaign_c
    for number in range(logs):
        random = Random(f"{seed}/{number}")
        age = soh or SOH_RANGE[1] - (SOH_RANGE[1] - SOH_RANGE[0]) * (number + 0.5) / logs
        # Steps of the golden ratio give every span of ages the whole span of temperatures.
        ambient_c = coldest_c + (hottest_c - coldest_c) * ((number + seed) * _GOLDEN % 1)
        soc = 1.0 if random.random() < 0.3 else random.uniform(0.15, 1.0)
        pack = Pack(spec, soh=age, soc=soc, ambient_c=ambient_c, seed=random.getrandbits(32))
        name = f"simulated_{number:03d}_soh{100 * age:.0f}_{ambient_c:.0f}C"
        yield name, islice(_working_day(pack, random), random.randint(7200, 10800))


def _working_day(pack: Pack, random: Random) -> Iterator[Row]:
    while True:
        yield from _discharge(pack, random)
        yield from _pause(pack, random)
        if pack.soc < 0.25 or random.random() < 0.15:
            yield from _recharge(pack, random)
            yield from _pause(pack, random)


def _pause(pack: Pack, random: Random) -> Iterator[Row]:
    return loads.rest(pack, random.choice((0, 0, 20, 90, 300, 900)))


def _discharge(pack: Pack, random: Random) -> Iterator[Row]:
    until_soc = max(pack.soc - random.uniform(0.2, 0.9), random.uniform(0.01, 0.08))
    kind = random.random()
    if pack.soc <= until_soc:
        return
    if pack.spec.burst_c_rates and kind < 0.6:
        yield from loads.bursts(pack, random, until_soc, pack.spec.burst_c_rates)
    elif kind < 0.8:
        yield from _hybrid(pack, random, until_soc, random.uniform(1, 3) / 600)
    elif kind < 0.92:
        vehicle = Vehicle(battery_wh=random.uniform(6_000, 24_000))
        yield from islice(loads.electric(pack, _drive(vehicle, random), vehicle, until_soc), 2400)
    else:
        current_a = random.uniform(0.3, 3.0) * pack.spec.capacity_ah
        for _ in range(1800):
            yield pack.step(current_a)
            if pack.limited or pack.soc <= until_soc:
                return


def _recharge(pack: Pack, random: Random) -> Iterator[Row]:
    if pack.spec.burst_c_rates and random.random() < 0.5:
        return loads.bursts(pack, random, random.uniform(0.5, 0.97), pack.spec.burst_c_rates)
    if random.random() < 0.65:
        until_soc = max(random.uniform(0.7, 0.99), pack.soc + 0.01)
        return _hybrid(pack, random, until_soc, random.uniform(2, 6) / 600)
    return loads.charge(pack, random.uniform(0.7, 2.5))


def _hybrid(pack: Pack, random: Random, until_soc: float, soc_per_window_c: float) -> Iterator[Row]:
    c_rate = pack.spec.hybrid_c_rate
    effort = 1.0 if random.random() < 0.85 else random.uniform(0.3, 1.2)
    return loads.hybrid(
        pack, _drive(Vehicle(), random), random, until_soc, soc_per_window_c * c_rate, effort * c_rate
    )


def _drive(vehicle: Vehicle, random: Random) -> loads.Drive:
    return vehicle.follow(speeds(random.choice(SCHEDULES), random))
