"""`bmsd simulate`: write a simulated log."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    output: Annotated[Path, typer.Option("--output", "-o")],
    pack: str = "nmc-48v",
    load: str = "hybrid",
    schedule: str = "mixed",
    temperature_c: float = 25.0,
    soh: float = 1.0,
    initial_soc: float = 0.9,
    duration_s: int = 3600,
    seed: int = 0,
    campaign: int = 0,
) -> None:
    """Write a table for a simulated pack."""
    from bmsd.simulation import PACKS, Load, Scenario, simulate
    from bmsd.simulation.campaign import campaign as logs
    from bmsd.simulation.files import read_schedule, write_table
    from bmsd.simulation.vehicle import SCHEDULES

    if campaign:
        output.mkdir(parents=True, exist_ok=True)
        for name, rows in logs(PACKS[pack], campaign, seed):
            write_table(output / f"{name}.csv.gz", rows)
        return
    speeds = schedule if schedule in SCHEDULES else read_schedule(Path(schedule))
    scenario = Scenario(
        PACKS[pack], Load(load), speeds, temperature_c, soh, initial_soc, duration_s, None, seed
    )
    write_table(output, simulate(scenario))
