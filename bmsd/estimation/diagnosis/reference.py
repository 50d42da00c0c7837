"""What the pack is expected to be: the model's own cell, a learned one, or any of its chemistry."""

from dataclasses import dataclass, replace

import numpy as np

from bmsd.estimation.bias import LABELS_PART
from bmsd.estimation.circuit import SOC_GRID, Circuit, is_flat, load_circuit
from bmsd.estimation.diagnosis.timing import MAX_LAG_S
from bmsd.estimation.learning.cell import LearnedCell
from bmsd.estimation.model import Floats, Model, Range

_SEASONS_C = 5.0  # so wide a range of temperatures shows what they do to the resistance
_REGION_SOCS = np.linspace(-0.25, 0.25, 11)
_LEARNED_RATIO = 1.2
_FLAT_CHARGING_V_PER_C, _FLAT_LEVEL_V, _UPPER_KNEE_SOC = 0.15, 0.015, 0.97
# Of a circuit that was fitted to a pack in use.
_FIELD_ERROR_V, _FIELD_SLACK_SOC, _FIELD_PAIRS_SLACK, _FIELD_RESISTANCE_SIGMA = 0.02, 0.03, 0.2, 0.35
_ANY_CELL_SCALE = 1.5  # the typical cell is a car's, and small or cold ones resist more
_SAME_COUNT_ODDS = 0.002  # that the count under which a curve was fitted is wrong
_MOST_SLACK_SOC = 0.11  # each hypothesis is laid at its best SOC, so only the curve's bends count


@dataclass(frozen=True)
class Reference:
    circuit: Circuit
    error_v: float  # beyond the circuit's own
    slack_soc: Floats  # over SOC_GRID: how far off the SOC that the curve gives may be
    soh: float  # of the pack that has the circuit's resistances
    usual_sohs: Range  # the method is trusted with these
    possible_sohs: Range  # outside them a setting or the sensor is wrong
    # Before any evidence: of another count of cells, and of a capacity that is not usual.
    count_odds: float
    capacity_odds: float
    pairs_slack: float  # the share by which the RC pairs may be off, as steps do not show them
    charging_slack_v_per_c: float  # a flat curve's resistance climbs as a long charge nears full
    level_slack_v: float  # no SOC makes up for a voltage sensor's error on a plateau
    usual_scale: float  # a pack's resistance over the circuit's
    resistance_sigma: float  # of its logarithm
    knows_seasons: bool
    knows_full: bool
    knows_steps: bool  # ageing tests are steady and logged slowly, so they show only the whole drop
    counted_from_full: bool = False  # so a wrong capacity matters only as the pack empties
    trained_series: int | None = None  # where the curve is too vague to show a wrong count

    @staticmethod
    def of_model(model: Model, *, trained_pack: bool) -> "Reference":
        """`trained_pack` says that the settings are those of the owner's own training logs."""
        circuit, (coldest_c, hottest_c) = load_circuit(model, "three_rc"), model.cell.temperature_c or (0, 0)
        aged = circuit.ageing(0.8) != 1
        soh = 1.0 if aged else model.parts.get("coulomb", {}).get("soh", 1.0)
        flat = is_flat(circuit.curves(25.0)[0])
        exact = Reference(
            circuit,
            error_v=0.005,
            slack_soc=np.full_like(SOC_GRID, 0.02 if aged else 0.005),
            soh=soh,
            usual_sohs=(0.55 if aged else 0.92 * soh, 1.1 * soh),
            possible_sohs=(0.45 if aged else 0.6 * soh, 1.25 * max(soh, 1.0)),
            count_odds=_SAME_COUNT_ODDS if trained_pack else 0.05,
            capacity_odds=0.05 if aged else 0.4,
            pairs_slack=0.0,
            charging_slack_v_per_c=_FLAT_CHARGING_V_PER_C * flat,
            level_slack_v=0.0,
            usual_scale=1.0,
            resistance_sigma=0.5 if aged else 0.05,
            knows_seasons=hottest_c - coldest_c > _SEASONS_C and not aged,
            knows_full=not aged,
            knows_steps=not aged,
        )
        if LABELS_PART not in model.parts:
            return exact
        return replace(
            exact,
            error_v=_FIELD_ERROR_V,
            slack_soc=np.full_like(SOC_GRID, _FIELD_SLACK_SOC),
            pairs_slack=_FIELD_PAIRS_SLACK,
            resistance_sigma=max(exact.resistance_sigma, _FIELD_RESISTANCE_SIGMA),
            knows_full=flat,
            trained_series=model.cell.series,
        )

    @staticmethod
    def of_pack(cell: LearnedCell) -> "Reference":
        known, soh = cell.capacity_known, cell.soh
        usual = (soh / _LEARNED_RATIO, soh * _LEARNED_RATIO)
        # Wherever full lies, a flat curve's upper knee is short. With slack it would fit any high voltage.
        scale_sigma = np.where(cell.flat & (SOC_GRID > _UPPER_KNEE_SOC), 0.0, cell.scale_sigma)
        return Reference(
            cell.circuit,
            error_v=_FIELD_ERROR_V,
            slack_soc=np.minimum(
                _FIELD_SLACK_SOC + 0.8 * cell.shape_sigma + 0.5 * scale_sigma, _MOST_SLACK_SOC
            ),
            soh=1.0,
            usual_sohs=usual,
            possible_sohs=(soh / 1.4, soh * 1.4) if known else (min(0.6, usual[0]), max(1.4, usual[1])),
            # A sloping curve is unknown, or was learned under this count. A plateau is every maker's.
            count_odds=0.06 if cell.flat else _SAME_COUNT_ODDS,
            capacity_odds=0.05 if known else 0.2,
            pairs_slack=_FIELD_PAIRS_SLACK if cell.fits else 0.9,
            charging_slack_v_per_c=_FLAT_CHARGING_V_PER_C * cell.flat,
            level_slack_v=_FLAT_LEVEL_V * cell.flat,
            resistance_sigma=_FIELD_RESISTANCE_SIGMA if cell.fits else 0.8,
            usual_scale=1.0 if cell.fits else _ANY_CELL_SCALE,
            knows_seasons=known and cell.seen_c[1] - cell.seen_c[0] > _SEASONS_C,
            knows_full=cell.flat,
            knows_steps=True,
            counted_from_full=cell.flat and cell.full_seen,
        )

    def step_resistance(self, soc: float, temperature_c: float) -> float:
        """The volts that a step of 1C takes in its first second."""
        series, *pairs = self.circuit.near(min(max(soc, 0.1), 0.95), temperature_c)[3:7]
        return series + sum((1 - kept) * pair for kept, pair in zip(self.circuit.kept, pairs, strict=True))

    def step_answer(self) -> tuple[float, ...]:
        """What a step takes off the voltage in each of its first seconds, as a share of the first's."""
        pairs = list(zip(self.circuit.kept, self.circuit.near(0.5, 25.0)[4:7], strict=True))
        later = [sum((1 - kept) * kept**n * pair for kept, pair in pairs) for n in range(1, MAX_LAG_S + 1)]
        return 1.0, *(round(each / self.step_resistance(0.5, 25.0), 3) for each in later)

    def errors_v(self, temperature_c: float) -> float:
        return float(np.hypot(self.error_v, self.circuit.near(0.5, temperature_c)[2]))

    def socs_at_rest(self, cell_v: float, margin_v: float, temperature_c: float) -> Range:
        low, high = np.interp(
            [cell_v - margin_v, cell_v + margin_v], self.circuit.curves(temperature_c)[0], SOC_GRID
        )
        return float(low), float(high)

    def flattest_v(self, soc: float, temperature_c: float) -> float:
        """The least that the rest voltage may move, in this region, for the whole capacity."""
        socs = _REGION_SOCS + min(max(soc, 0.25), 0.75)
        return float(np.diff(np.interp(socs, SOC_GRID, self.circuit.curves(temperature_c)[0])).min() / 0.05)
