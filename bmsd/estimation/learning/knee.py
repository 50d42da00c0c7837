"""The end of a charge on a flat curve, where the voltage turns sharply up, or is held as the current tapers.

A cell that is still above the plateau at a start is full too, and so is one that a charger keeps there, and a
pack whose charge is cut off as its voltage bends up.
"""

import numpy as np

from bmsd.estimation.circuit import SOC_GRID
from bmsd.estimation.learning.climb import CHARGING_C_RATE, STEADY_SHARE, Climb
from bmsd.estimation.learning.hold import Hold
from bmsd.estimation.model import Floats
from bmsd.estimation.narx.rest import QUIET_C_RATE

_PLATEAU_SOC, _ABOVE_PLATEAU_V, _RESTED_ABOVE_V = 0.85, 0.11, 0.05
_TAPERED_C_RATE = 0.12
_TAPERING_S, _TAPERED_SHARE = 20, 0.5  # a charger that is stopped ramps down sooner
_MISSING_PER_V = 0.4  # where a charger holds less than the knee's voltage
_FLOAT_ABOVE_V, _FLOAT_S, _DRAIN_C_RATE = 0.025, 1800, 0.001
_LASTING_DROPS, _UNKNOWN_V_PER_C = 2.0, 0.1  # a steady charge's drop, over that of its first second
_RISE_V = 0.02  # a real bus rose by up to 0.015 on the step in its plateau
_BEND_V, _SENSOR_V = 0.008, 0.05
_BENT_CHARGE = 0.02  # that may still go in, as a BMS lowers the current before it cuts off
_CUT_OFF_S, _CUT_OFF_MISSING = 10, 0.01
# After a start. Any load soon brings a full cell to the plateau, but a repeated reading may be stale.
_RESTED_S, _REPEATED_S = range(3, 12), range(9, 12)
_BELOW_PLATEAU_V, _OWED = 0.1, 0.3  # a charge from so low needs so much of the capacity to be full
_RESTED_MISSING = 0.01
_LEAST_MISSING, _MISSING_PER_C = 0.003, 0.06  # a faster charge meets the knee sooner


class Knee:
    def __init__(self, ocv_v: Floats) -> None:
        plateau_v = self._plateau_v = float(np.interp(_PLATEAU_SOC, SOC_GRID, ocv_v))
        self._lowest_v, self._lowest_rested_v = plateau_v + _ABOVE_PLATEAU_V, plateau_v + _RESTED_ABOVE_V
        self._lowest_float_v = plateau_v + _FLOAT_ABOVE_V
        self._empty_v = plateau_v - _BELOW_PLATEAU_V
        self.restart()

    def restart(self) -> None:
        self._above_s: int | None = 0  # since the start, if every second was above the plateau with no charge
        self._was_full = False  # and has not been back to the plateau
        self._hold = Hold()
        self.interrupt()

    def interrupt(self) -> None:
        self._climb: Climb | None = None
        self._stopped_s, self._owed = 0, 0.0
        self._bent = 0.0  # while above 0, the end of the charge is a cut-off at full

    def push(
        self,
        c_rate: float,
        cell_v: float,
        recent_c_rate: float,
        resistance_v_per_c: float | None,
        seconds: int,
        *,
        repeated: bool,
    ) -> float:
        """The SOC that is missing to full, or 0 before the knee. `recent_c_rate` is a mean over minutes."""
        self._hold.push(c_rate, cell_v, recent_c_rate, seconds)
        drop_v = -_LASTING_DROPS * c_rate * (resistance_v_per_c or _UNKNOWN_V_PER_C)
        missing = (
            self._from_start(c_rate, cell_v, seconds, repeated)
            or self._past_knee(c_rate, cell_v, recent_c_rate, drop_v, seconds)
            or self._after_taper(-min(c_rate, recent_c_rate))
            or self._on_float(c_rate, recent_c_rate)
        )
        self._was_full = bool(missing) or (self._was_full and cell_v > self._lowest_float_v)
        return missing

    def _on_float(self, c_rate: float, recent_c_rate: float) -> float:
        """What is counted there is the sensor's offset."""
        hold = self._hold
        if not (self._was_full and hold.seconds > _FLOAT_S and abs(c_rate) < QUIET_C_RATE):
            return 0.0
        # A sensor that reads 1 % high puts the plateau at a low float, so there a drain may be real.
        if hold.sure_v < self._lowest_rested_v and max(c_rate, recent_c_rate) > _DRAIN_C_RATE:
            return 0.0
        return _LEAST_MISSING if hold.sure_v > self._lowest_v else _RESTED_MISSING

    def _after_taper(self, charging_c_rate: float) -> float:
        """Many owners charge to less than the knee's voltage. A cold cell's plateau lies as high, but there
        the current keeps up. Under a frozen voltage, it stops with no taper."""
        hold = self._hold
        height = min((hold.sure_v - self._lowest_rested_v) / (self._lowest_v - self._lowest_rested_v), 1.0)
        tapered_c_rate = min(_TAPERED_SHARE * hold.most_c_rate, _TAPERED_C_RATE * height)
        if hold.tapering_s < _TAPERING_S or not CHARGING_C_RATE < charging_c_rate < tapered_c_rate:
            return 0.0
        short_v = max(self._lowest_v - hold.sure_v, 0.0)
        return _LEAST_MISSING + _MISSING_PER_C * charging_c_rate + _MISSING_PER_V * short_v

    def _from_start(self, c_rate: float, cell_v: float, seconds: int, repeated: bool) -> float:
        if self._above_s is None or c_rate <= -CHARGING_C_RATE or cell_v < self._lowest_rested_v:
            self._above_s = None
            return 0.0
        self._above_s += seconds
        return _RESTED_MISSING if self._above_s in (_REPEATED_S if repeated else _RESTED_S) else 0.0

    def _past_knee(
        self, c_rate: float, cell_v: float, recent_c_rate: float, drop_v: float, seconds: int
    ) -> float:
        if c_rate > -CHARGING_C_RATE:
            return self._cut_off(seconds)
        climb = self._climb = self._climb or Climb()
        climb.push(-c_rate, cell_v, -recent_c_rate, seconds)
        charge, self._stopped_s = -c_rate * seconds / 3600, 0
        # A fast charge climbs out of the lower knee as steeply, and on a resistive cell as high.
        self._owed = _OWED if cell_v < self._empty_v else self._owed - charge
        self._bent -= charge
        if not climb.under_way or self._owed > 0:
            return 0.0
        if cell_v > self._plateau_v and climb.bend_v > _BEND_V + STEADY_SHARE * drop_v:
            self._bent = _BENT_CHARGE
        short_v = max(self._lowest_v, self._lowest_rested_v + drop_v) - cell_v
        missing = _LEAST_MISSING - _MISSING_PER_C * c_rate
        # Only the knee rises ever faster, so that needs less height: a sensor's error can hide the rest.
        if climb.rise_v > _RISE_V and short_v <= _SENSOR_V * (climb.bend_v > 0):
            missing += _MISSING_PER_V * max(short_v, 0.0)
            return max(missing * _RISE_V / climb.rise_v, _LEAST_MISSING)
        return missing if short_v <= 0 and -min(c_rate, recent_c_rate) < _TAPERED_C_RATE else 0.0

    def _cut_off(self, seconds: int) -> float:
        """A BMS ends the charge when one cell is full, which lifts the mean of all only a little."""
        if not self._stopped_s and self._was_full:
            self._bent = 0.0
        missing = _CUT_OFF_MISSING * (self._bent > 0)
        self._climb, self._owed = None, 0.0
        self._stopped_s += seconds
        if self._stopped_s >= _CUT_OFF_S:
            self._bent = 0.0
        return missing
