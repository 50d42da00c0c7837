from dataclasses import replace
from functools import cache
from itertools import islice

import pytest

from bmsd.estimation.bias import Bias
from bmsd.estimation.estimator import Estimator
from bmsd.estimation.types import Sample, Status
from bmsd.training.registry import Options, train_parts
from bmsd.training.types import TrainingSet
from tests.circuits import CELL, MemoryModel, plain_run
from tests.comparison.bench import Bench, measured_table, quiet, samples

SERIES = 91


@cache
def car_model(soh, label_bias):
    runs = [plain_run(seed, soh=soh) for seed in range(3)]
    data = TrainingSet(runs, replace(CELL, series=SERIES), soh, label_bias=label_bias)
    return MemoryModel(data.cell, train_parts(data, ["coulomb"], Options(effort=0.1), quiet))


def car_estimates(soh, soc, series=SERIES, true_series=SERIES, label_bias=None):
    made = Estimator(car_model(soh, label_bias), method="ekf", series=series)
    run = plain_run(9, 2000, soc=soc, soh=soh)
    made.resume(soh=soh)
    rows = enumerate(zip(run.c_rate.tolist(), run.cell_v.tolist(), strict=True))
    return [made.step(Sample(n + 1.0, 2 * c_rate, true_series * v, 25.0)) for n, (c_rate, v) in rows]


@pytest.mark.parametrize(("soh", "soc"), [(1.0, 0.87), (0.78, 0.87), (0.78, 0.6)])
def test_the_pack_that_a_model_was_trained_on_is_not_doubted(soh, soc):
    """At 0.87, three cells fewer would be just full."""
    estimates = car_estimates(soh, soc)[120:]
    assert {each.status for each in estimates} == {Status.OK}
    assert max(each.soc_sigma for each in estimates) < 0.02


@pytest.mark.parametrize("series", [87, 96])
def test_a_model_of_unlabelled_logs_names_its_count_when_another_is_set(series):
    estimates = car_estimates(1.0, 0.7, series, label_bias=Bias(0.04, 0.01, 0.04))[120:]
    assert all(each.status is not Status.OK for each in estimates)
    assert f"{SERIES} cells in series" in estimates[-1].reason


def test_a_model_of_labelled_logs_serves_a_pack_of_another_count():
    assert {each.status for each in car_estimates(1.0, 0.7, 96, 96)[120:]} == {Status.OK}


@pytest.mark.slow
def test_a_healthy_cell_that_is_cycled_and_logged_slowly_has_no_fault(shared, tmp_path):
    """Its steps show twice the resistance of a circuit that was fitted to steady currents."""
    bench = Bench(shared, tmp_path)
    bundle = bench.bundle("circuit", bench.measured("nasa-pcoe"), ["coulomb", "circuit"])
    estimator = Estimator(bundle, method="coulomb")
    table = measured_table(bench.folder("nasa-pcoe") / "test" / "B0007.csv.gz")
    assert {estimator.step(sample).fault for sample in islice(samples(table), 300_000)} == {None}
