"""Identifying the circuit from logs, and tuning the two estimators that run on it."""

import numpy as np
from scipy.optimize import minimize_scalar

from bmsd.estimation.circuit import OCV_FILE, SOC_GRID, SOC_STEP, Circuit, extend_ocv
from bmsd.training.methods.ocv import OCV_MODELS
from bmsd.training.methods.rows import Rows
from bmsd.training.methods.surfaces import Problem
from bmsd.training.methods.tuning import Trials
from bmsd.training.types import Part, Progress, TrainingSet

# A slower pair would not have settled by the time that an unknown start should have.
_TAUS_S = (10.0, 20.0, 40.0, 80.0)
# Between them they follow a pulse of any length from a second to minutes.
_THREE_TAUS_S = (4.0, 20.0, 120.0)
_TASK = "Identifying the circuit"


def fit(data: TrainingSet, progress: Progress, ocv: str = "anfis", effort: float = 1.0) -> Part:
    rows = Rows(data)
    problem = Problem(rows, effort)
    growth = _growth(problem)
    for _ in range(4):
        problem.discount_outliers(problem.solve([40.0], growth))
    tau_s = min(_TAUS_S, key=lambda tau_s: problem.solve([tau_s], growth).cost)
    progress(_TASK, 0.2)

    free_ocv_v = problem.solve([tau_s], growth).ocv_v
    assert free_ocv_v is not None
    curve = OCV_MODELS[ocv].fit(problem.ocv_socs, free_ocv_v, np.sqrt(problem.ocv_weight) + 1e-3)
    low, high = problem.ocv_socs[[0, -1]].round(4).tolist()
    ocv_v = extend_ocv(curve(SOC_GRID.clip(low - SOC_STEP, high + SOC_STEP)), low, high)
    solution = problem.solve([tau_s], growth, ocv_v)
    one_rc = problem.surfaces(solution, [tau_s], growth)
    # The collapse just before the cut-off looks like an outlier, and is what limits and energy depend on.
    problem.discount_outliers(solution, severity=0.25)
    three_rc = problem.surfaces(problem.solve(_THREE_TAUS_S, growth, ocv_v), _THREE_TAUS_S, growth)
    progress(_TASK, 0.4)

    trials = Trials(rows, Circuit(ocv_v, one_rc), effort)
    ekf = trials.tune_ekf()
    progress(_TASK, 0.7)
    anoe = trials.tune_anoe()
    progress(_TASK, 1.0)
    parameters = {
        "ocv": {"model": ocv, "soc": [low, high]},
        "one_rc": one_rc.model_dump(),
        "three_rc": three_rc.model_dump(),
        "drive": _typical_drive(rows),
        "ekf": ekf.model_dump(),
        "anoe": anoe.model_dump(),
    }
    return Part(parameters, {OCV_FILE: curve.to_onnx()})


def _typical_drive(rows: Rows) -> list[float]:
    """The C-rate at which most charge was drawn, its slow mean there, and the peaks."""
    drawn = np.maximum(rows.c_rate, 0) + 1e-9
    means = [np.average(c_rate, weights=drawn) for c_rate in (drawn, rows.lagged(_THREE_TAUS_S[-1]))]
    peak = np.quantile(drawn, 0.99, weights=drawn, method="inverted_cdf")
    return [round(float(c_rate), 3) for c_rate in (*means, peak)]


def _growth(problem: Problem) -> float:
    """How resistance grows as capacity fades, if the logs span enough ages to tell."""
    if problem.fade.std() < 0.02:
        return 0.0
    best = minimize_scalar(lambda g: problem.solve([40.0], g).cost, bounds=(0, 6), options={"xatol": 0.1})
    return float(best.x)
