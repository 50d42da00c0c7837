"""The packs that can be simulated. Resistances are volts per C-rate, so they hold for any cell count."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PackSpec:
    capacity_ah: float
    series: int
    nominal_v: float
    cutoff_v: float
    full_v: float
    ocv_soc: tuple[float, ...]
    ocv_v: tuple[float, ...]
    # When new, at 25 °C and mid SOC: the series resistance, then each RC pair as (resistance, time constant).
    r0_v_per_c: float
    fast_rc: tuple[float, float]
    slow_rc: tuple[float, float]
    activation_k: float  # Arrhenius activation energy over the gas constant
    rise_when_empty: float  # extra resistance at SOC 0, as a fraction
    growth_per_fade: float  # fraction of resistance gained for each fraction of capacity lost
    heat_capacity_j_per_k_ah: float
    cooling_s: float
    hysteresis_v: float = 0.0  # half the gap between the charge and discharge branches
    hysteresis_soc: float = 0.05  # charge that moves the hysteresis 63 % of the way to the other branch
    charge_efficiency: float = 1.0
    hybrid_c_rate: float = 6.0  # the mean |I| of the mild-hybrid load
    # Standard deviations.
    cell_capacity_spread: float = 0.008
    cell_resistance_spread: float = 0.04
    pack_resistance_spread: float = 0.025
    current_noise_c: float = 0.003
    cell_noise_v: float = 0.0007
    temperature_noise_c: float = 0.05


# Size and voltage limits are those of Bonfitto (2020): 14s12p of 5 Ah high-power pouch cells.
# The paper gives no circuit, so the rest is typical of such a cell and was not measured.
NMC_48V = PackSpec(
    capacity_ah=60.0,
    series=14,
    nominal_v=3.7,
    cutoff_v=2.7,
    full_v=4.2,
    ocv_soc=(0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1),
    ocv_v=(2.95, 3.24, 3.40, 3.49, 3.545, 3.59, 3.655, 3.705, 3.76, 3.83, 3.91, 3.995, 4.09, 4.199),
    r0_v_per_c=0.010,
    fast_rc=(0.004, 8.0),
    slow_rc=(0.006, 110.0),
    activation_k=2600.0,
    rise_when_empty=0.7,
    growth_per_fade=2.5,
    heat_capacity_j_per_k_ah=26.0,
    cooling_s=300.0,
)

PACKS = {"nmc-48v": NMC_48V}
