from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from bmsd.simulation import PACKS, Load, Pack, Scenario, simulate
from bmsd.simulation.campaign import campaign
from bmsd.simulation.vehicle import Vehicle
from tests.comparison.bench import simulated_table

SPEC = PACKS["nmc-48v"]


def table(**scenario):
    return simulated_table(simulate(Scenario(**scenario)))


def resistance_ohm(**state):
    rested, loaded = (Pack(SPEC, ideal=True, **{"soc": 0.5, **state}).step(amps) for amps in (0, 60))
    return (rested.voltage_v - loaded.voltage_v) / 60


def test_a_pulse_matches_the_circuits_differential_equations():
    spec = replace(SPEC, ocv_soc=(0, 1), ocv_v=(3.2, 4.2), rise_when_empty=0, activation_k=0)
    (r1, tau1), (r2, tau2) = spec.fast_rc, spec.slow_rc

    def change(_, state):
        soc, v1, v2, degrees, _ = state
        drop_v = 5 * spec.r0_v_per_c + v1 + v2
        warming = 5 * drop_v / spec.heat_capacity_j_per_k_ah - (degrees - 25) / spec.cooling_s
        return [-5 / 3600, (5 * r1 - v1) / tau1, (5 * r2 - v2) / tau2, warming, 3.2 + soc - drop_v]

    solved = solve_ivp(change, (0, 200), [0.9, 0, 0, 25, 0], t_eval=np.arange(201), rtol=1e-10, atol=1e-12).y
    log = table(spec=spec, load=Load.CURRENT, c_rate=5, duration_s=200, ideal=True)
    assert log.soc == pytest.approx(solved[0, 1:])
    assert log.voltage_v == pytest.approx(14 * np.diff(solved[4]), abs=1e-4)
    assert log.temperature_c == pytest.approx(solved[3, 1:], abs=0.01)


def test_cold_age_and_emptiness_raise_the_resistance():
    new = resistance_ohm()
    assert resistance_ohm(ambient_c=0) > 2 * new
    assert resistance_ohm(soh=0.8) == pytest.approx(1.5 * new, rel=0.02)
    assert resistance_ohm(soc=0.03) > 1.4 * new


def test_nimh_rests_higher_after_a_charge_than_after_a_discharge():
    def rested_v(soc, current_a):
        pack = Pack(PACKS["nimh"], soc=soc, ideal=True)
        while (pack.soc - 0.5) * current_a > 0:
            pack.step(current_a)
        return [pack.step(0.0) for _ in range(600)][-1].voltage_v / 120

    assert rested_v(0.1, -13) - rested_v(0.9, 13) == pytest.approx(2 * PACKS["nimh"].hysteresis_v, abs=0.002)


@pytest.mark.parametrize(("soh", "temperature_c"), [(1.0, 40), (0.72, 0)])
def test_the_hybrid_load_meets_the_trigger_and_sweeps_the_pack_inside_its_limits(soh, temperature_c):
    rows = list(simulate(Scenario(soh=soh, temperature_c=temperature_c, duration_s=9600)))
    log = simulated_table(rows)
    moved_ah = np.abs(log.current_a).reshape(-1, 120).sum(axis=1) / 3600
    assert np.mean(np.abs(moved_ah / 12 - 1) < 0.2) > 0.8
    assert log.soc.min() < 0.06
    assert log.soc.max() > 0.98
    assert log.soc == pytest.approx(0.9 - np.cumsum(log.current_a) / 3600 / (60 * soh), abs=1e-3)
    assert min(row.cell_min_v for row in rows) > 2.699
    assert max(row.cell_max_v for row in rows) < 4.201


def test_a_cold_pack_is_held_at_its_cut_off():
    pack = Pack(SPEC, soc=0.2, ambient_c=-20)
    row = pack.step(1500)
    assert pack.limited
    assert row.cell_min_v == pytest.approx(2.7, abs=1e-4)


def test_constant_power_is_constant_and_a_charge_tapers_to_full():
    drawn = table(load=Load.POWER, c_rate=2, ideal=True)
    assert drawn.current_a * drawn.voltage_v == pytest.approx(2 * 60 * 14 * 3.7, rel=1e-3)
    assert drawn.soc[-1] < 0.02
    charged = table(load=Load.CHARGE, c_rate=2, initial_soc=0.5, ideal=True)
    assert charged.current_a[0] == -120
    assert charged.current_a[-1] > -3
    assert charged.soc[-1] > 0.995


def test_the_cars_power_is_that_of_its_road_load():
    # At 25 m/s: 142 N of rolling and 255 N of air.
    assert Vehicle().wheel_power_w(90, 90) == pytest.approx(9931, abs=1)
    log = table(load=Load.ELECTRIC, schedule=[90.0], duration_s=60, ideal=True)
    assert log.current_a * log.voltage_v == pytest.approx((9931 / 0.88 + 400) * 3108 / 24_000, rel=1e-3)


def test_a_seed_repeats_and_another_differs():
    first, again, other = (list(simulate(Scenario(duration_s=200, seed=seed))) for seed in (1, 1, 2))
    assert first == again != other


def test_a_campaign_has_every_age_both_cold_and_hot():
    firsts = [next(rows) for _, rows in campaign(SPEC, 60)]
    soh, degrees = np.array([(row.capacity_ah / 60, row.temperature_c) for row in firsts]).T
    assert np.histogram2d(soh, degrees, (6, 3), ((0.72, 1.02), (-10.5, 45.5)))[0].min() >= 2
