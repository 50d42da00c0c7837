"""A simulated pack under simulated loads. Seeded, so the same scenario always gives the same rows."""

from bmsd.simulation.pack import Pack, Row
from bmsd.simulation.scenario import Load, Scenario, simulate
from bmsd.simulation.specs import PACKS, PackSpec

__all__ = ["PACKS", "Load", "Pack", "PackSpec", "Row", "Scenario", "simulate"]
