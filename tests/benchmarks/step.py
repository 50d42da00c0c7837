"""The estimator's step and `bmsd estimate`, beside other libraries' filters on the same rows, in CPU time."""

import gc
import itertools
import tempfile
import time
from pathlib import Path

import numpy as np
from autotwin_bselib.ekf_core import OCVInterp, run_ekf
from filterpy.kalman import CubatureKalmanFilter

from bmsd.bundle import load_bundle
from bmsd.estimation.estimator import Estimator
from bmsd.estimation.learning.thinning import MAX_ROWS
from bmsd.simulation import Load, Scenario, simulate
from tests.benchmarks.command import command_cost

MODEL = "nmc-48v"
CAPACITY_AH, SERIES = 60, 14
# A rough circuit of that pack. A filter's cost does not depend on how well it fits.
SOC = np.linspace(0, 1, 11)
OCV_V = np.array([3.1, 3.42, 3.52, 3.6, 3.66, 3.74, 3.83, 3.92, 4.0, 4.08, 4.18])
OHM, TAU_S = np.array([0.01, 0.003, 0.003]), np.array([10.0, 100.0])


def drive(seconds):
    """A hybrid's drive, which meets the SOH trigger in most windows."""
    scenario = Scenario(load=Load.HYBRID, soh=0.92, initial_soc=0.9, duration_s=None)
    return [row.sample for row in itertools.islice(simulate(scenario), seconds)]


def cpu_s(work):
    start_s = time.process_time()
    work()
    return time.process_time() - start_s


def ekf_s(samples):
    """The call alone: its imports, reading and writing are not counted."""
    current_a, voltage_v = np.array([(s.current_a, s.voltage_v) for s in samples]).T
    circuit, ocv = [*OHM, *TAU_S, CAPACITY_AH, 0, 0, 0], OCVInterp(SOC, OCV_V, SOC, OCV_V)
    inputs = (-current_a, voltage_v, np.full(len(samples), 90.0), circuit, 1.0, ocv)
    fusion = {"I_idle_thresh": 0.1, "S_low": 0.1, "S_high": 1.0, "slope_floor": 0.01}
    return cpu_s(lambda: run_ekf(*inputs, SOC_min_real=0, SOC_max_real=1, pack_series=SERIES, **fusion))


def cubature_s(samples):
    """Three states on the same circuit, with no network."""
    decay = np.array([1, *np.exp(-1 / TAU_S)])
    gain = np.array([-1 / (3600 * CAPACITY_AH), *(1 - decay[1:])])

    def voltage_v(state, current_a):
        return SERIES * np.interp(state[0], SOC, OCV_V) - OHM[0] * current_a - OHM[1:] @ state[1:]

    ckf = CubatureKalmanFilter(
        3, 1, 1.0, voltage_v, lambda state, _, current_a: decay * state + gain * current_a
    )
    ckf.x, ckf.P, ckf.Q = np.array([0.9, 0, 0]), 0.01 * np.eye(3), 1e-6 * np.eye(3)

    def run():
        for sample in samples:
            ckf.predict(fx_args=(sample.current_a,))
            ckf.update(np.array([[sample.voltage_v]]), hx_args=(sample.current_a,))

    used_s = cpu_s(run)
    assert np.isfinite(ckf.x).all()
    return used_s


def step_us(seconds=24_000, turn=1200):
    """Ours, `run_ekf`'s and filterpy's. They take turns, so that a change of the machine's speed hits all."""
    samples, estimator, estimates = drive(seconds), Estimator(load_bundle(MODEL)), []

    def ours_s(part):
        return cpu_s(lambda: estimates.append([estimator.step(sample) for sample in part][-1]))

    parts = [samples[first : first + turn] for first in range(0, seconds, turn)]
    used_s = np.sum([[timed(part) for timed in (ours_s, ekf_s, cubature_s)] for part in parts], axis=0)
    assert all(estimate.soc is not None for estimate in estimates)
    assert estimates[-1].soh_triggers > seconds / 600, "the classifier is not in the figure"
    return tuple(1e6 * used_s / seconds)


def longest_step_ms(seconds=60_000):
    """While a pack is being learned, until the memory is full and for some fits after."""
    estimator, longest_s = Estimator(load_bundle("nmc"), capacity_ah=CAPACITY_AH, series=SERIES), 0.0
    samples = drive(seconds)
    gc.freeze()  # as the daemon does
    for sample in samples:
        start_s = time.thread_time()
        estimator.step(sample)
        longest_s = max(longest_s, time.thread_time() - start_s)
    assert estimator.archive()["learner"]["memory"]["added"] > 2 * MAX_ROWS
    return 1e3 * longest_s


def estimate_s(*model, rows=200_000):
    """The whole process, and `run_ekf` on half of the rows before it and half after."""
    samples = drive(rows)
    with tempfile.TemporaryDirectory() as folder:
        log, output = Path(folder, "log.csv"), Path(folder, "out.csv")
        header = "time_s,current_a,voltage_v,temperature_c"
        np.savetxt(log, [s[:4] for s in samples], "%.4f", ",", header=header, comments="")
        baseline_s = ekf_s(samples[: rows // 2])
        ours_s = command_cost("estimate", log, *(model or ("--model", MODEL)), "--output", output).cpu_s
        assert output.read_text().count("\n") == rows + 1
    return ours_s, baseline_s + ekf_s(samples[rows // 2 :])
