"""The packs that can be simulated. Resistances are volts per C-rate, so they hold for any cell count."""

from dataclasses import dataclass, replace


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
    # For a training campaign: its ambient temperatures, and the range of a load in bursts, if it has one.
    campaign_c: tuple[float, float] = (-10.0, 45.0)
    burst_c_rates: tuple[float, float] | None = None
    # Standard deviations.
    cell_capacity_spread: float = 0.008
    cell_resistance_spread: float = 0.04
    pack_resistance_spread: float = 0.025
    pack_offset_v: float = 0.0  # of a cell's whole voltage curve, for a circuit that is only roughly known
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

# The first Honda Insight's pack. The OCV, resistances and hysteresis are what bmsd.training.methods.nimh
# fits to logs by DeltaLabo and by the LiBCM project. The charge efficiency is that of DeltaLabo's second
# cycle. The effects of temperature and age are assumed, and the spreads cover the fit's error.
NIMH = PackSpec(
    capacity_ah=6.5,
    series=120,
    nominal_v=1.2,
    cutoff_v=1.0,
    full_v=1.6,
    ocv_soc=(0, 0.03, 0.08, 0.15, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9, 1),
    ocv_v=(1.196, 1.2628, 1.269, 1.2854, 1.3055, 1.3222, 1.3432, 1.3718, 1.4121, 1.4164, 1.4204),
    r0_v_per_c=0.0209,
    fast_rc=(0.0074, 8.0812),
    slow_rc=(0.0, 32.85),
    rise_when_empty=0.8704,
    hysteresis_v=0.0525,
    hysteresis_soc=0.0536,
    charge_efficiency=0.95,
    activation_k=2000.0,
    growth_per_fade=2.5,
    heat_capacity_j_per_k_ah=27.0,
    cooling_s=600.0,
    hybrid_c_rate=2.5,
    campaign_c=(5.0, 40.0),
    burst_c_rates=(-7.0, 14.0),
    pack_resistance_spread=0.12,
    pack_offset_v=0.012,
    current_noise_c=0.02,
    cell_noise_v=0.004,
)

# Invented for the demo, as a cell that no shipped model knows: a blend with LMO, charged to 4.15 V.
BLEND = replace(
    NMC_48V,
    capacity_ah=40.0,
    full_v=4.15,
    ocv_v=(3.0, 3.28, 3.46, 3.58, 3.66, 3.72, 3.81, 3.87, 3.915, 3.955, 3.995, 4.04, 4.085, 4.149),
    r0_v_per_c=0.02,
    hybrid_c_rate=4.0,
)

PACKS = {"nmc-48v": NMC_48V, "nimh": NIMH}
