"""One pack under one load, as a stream of rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import islice
from random import Random

from bmsd.simulation import loads
from bmsd.simulation.pack import Pack, Row
from bmsd.simulation.specs import NMC_48V, PackSpec
from bmsd.simulation.vehicle import Vehicle, speeds


class Load(StrEnum):
    HYBRID = "hybrid"
    ELECTRIC = "electric"
    CURRENT = "current"
    POWER = "power"
    CHARGE = "charge"
    REST = "rest"


@dataclass(frozen=True)
class Scenario:
    spec: PackSpec = NMC_48V
    load: Load = Load.HYBRID
    schedule: str | Sequence[float] = "mixed"  # a built-in name, or km/h at 1 Hz
    temperature_c: float = 25.0
    soh: float = 1.0
    initial_soc: float = 0.9
    duration_s: int | None = None  # None: drives and rests are endless, the others end at their limit
    # The mean |I| of `hybrid`, the current of `current` and `charge`, and `power` over the nominal energy.
    c_rate: float | None = None
    seed: int = 0
    ideal: bool = False
    pace: float = 1.0  # how many times as fast as usual `hybrid` wanders between full and empty

    def pack(self) -> Pack:
        return Pack(
            self.spec,
            soh=self.soh,
            soc=self.initial_soc,
            ambient_c=self.temperature_c,
            seed=self.seed,
            ideal=self.ideal,
        )


def simulate(scenario: Scenario, pack: Pack | None = None) -> Iterator[Row]:
    """A row for each second, computed as it is asked for. Pass `scenario.pack()` to watch its cells."""
    return islice(_rows(scenario, pack or scenario.pack()), scenario.duration_s)


def _rows(scenario: Scenario, pack: Pack) -> Iterator[Row]:
    spec, random, vehicle = scenario.spec, Random(scenario.seed), Vehicle()
    drive = vehicle.follow(speeds(scenario.schedule, random))
    c_rate = scenario.c_rate or (spec.hybrid_c_rate if scenario.load is Load.HYBRID else 1.0)
    match scenario.load:
        case Load.CURRENT:
            yield from loads.constant_current(pack, c_rate * spec.capacity_ah)
        case Load.POWER:
            yield from loads.constant_power(pack, c_rate * spec.capacity_ah * spec.series * spec.nominal_v)
        case Load.CHARGE:
            yield from loads.charge(pack, c_rate)
        case Load.REST:
            while True:
                yield pack.step(0.0)
        case Load.ELECTRIC:
            while True:
                yield from loads.electric(pack, drive, vehicle, until_soc=0.03)
                yield from loads.rest(pack, 300)
                yield from loads.charge(pack, 1.0)
                yield from loads.rest(pack, 300)
        case Load.HYBRID:
            while True:
                if pack.soc > 0.06:
                    yield from loads.hybrid(pack, drive, random, 0.05, scenario.pace * c_rate / 300, c_rate)
                yield from loads.hybrid(pack, drive, random, 0.99, scenario.pace * c_rate / 150, c_rate)
