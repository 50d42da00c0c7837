from functools import cache

import numpy as np
import pytest

from bmsd.errors import InputError
from bmsd.logs.table import Table
from bmsd.simulation import Load
from bmsd.training import registry
from bmsd.training.dataset import training_set
from bmsd.training.rows import Log
from tests.circuits import MemoryModel
from tests.comparison.bench import quiet
from tests.drives import column, drive, estimator, run, soc_errors

MEASURED = ("time_s", "current_a", "voltage_v", "temperature_c")


@cache
def columns(duration_s=14_000):
    """A drive to empty, a charge to full and more driving."""
    rows = drive(duration_s, load=Load.ELECTRIC, initial_soc=0.6, ideal=True)
    return {name: column(rows, name) for name in (*MEASURED, "soc")}


def build(duration_s=14_000, series=14, capacity_ah=60, starts_full=False, **changes):
    original = columns(duration_s)
    table = original | {name.removesuffix("_column"): change(original) for name, change in changes.items()}
    notes = []
    logs = [
        Log("drive.csv", Table.of({name: values for name, values in table.items() if values is not None}))
    ]
    data = training_set(logs, capacity_ah, series, starts_full=starts_full, note=notes.append)
    return data, " ".join(notes)


def test_good_logs_need_no_note():
    data, notes = build()
    assert not notes
    assert not data.aged
    assert data.mean_soh == pytest.approx(1, abs=0.005)
    assert data.cell.full_v == pytest.approx(4.2, abs=0.02)
    np.testing.assert_allclose(data.runs[0].cell_v, columns()["voltage_v"] / 14)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"current_a": lambda c: -c["current_a"]}, "sign is reversed"),
        ({"soc": lambda c: 100 * c["soc"]}, "read as percent"),
    ],
)
def test_certain_faults_are_corrected_with_a_note(changes, words):
    data, notes = build(**changes)
    assert words in notes
    np.testing.assert_allclose(data.runs[0].soc, columns()["soc"])
    np.testing.assert_allclose(data.runs[0].c_rate, columns()["current_a"] / 60)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"series": 1}, "--series"),
        ({"series": 96}, "--series"),
        ({"capacity_ah": 5}, "the capacity is 60 Ah"),
        ({"current_a": lambda c: 1000 * c["current_a"]}, "current's unit"),
        ({"soc": lambda c: 1 - c["soc"]}, "depth of discharge"),
        ({"temperature_c": lambda c: c["temperature_c"] + 273}, "temperature"),
        ({"capacity_ah_column": lambda c: 60_000 + 0 * c["soc"]}, "the capacity at that age in Ah"),
        ({"capacity_ah_column": lambda c: 60 * (1.15 - c["soc"])}, "running count"),
        ({"duration_s": 600}, "too little data"),
        ({"duration_s": 2000, "soc": lambda _: None}, "Record a charge to full"),
    ],
)
def test_other_faults_are_refused_with_the_cause(arguments, words):
    with pytest.raises(InputError, match=words) as refusal:
        build(**arguments)
    assert str(refusal.value).startswith("drive.csv: ")


def test_a_few_impossible_values_are_holes():
    data, notes = build(soc=lambda c: np.where(c["time_s"] % 1000 == 0, -1, c["soc"]))
    assert "14 such values are left out" in notes
    assert data.cell.soc[0] > 0


def test_a_charge_that_stops_short_is_not_full():
    rows = drive(9000, load=Load.CHARGE, c_rate=0.15, initial_soc=0.4, ideal=True)
    table = {name: column(rows, name) for name in MEASURED}
    table["current_a"][-1] /= 4
    notes = []
    data = training_set([Log("charge.csv", Table.of(table))], 60, 14, note=notes.append)
    assert "from full" not in notes[0]
    assert data.cell.soc[1] == pytest.approx(rows[-1].soc, abs=0.1)


def test_logs_that_stay_far_from_empty_do_not_set_the_cut_off():
    data, notes = build(soc=lambda c: np.where(c["soc"] > 0.45, c["soc"], np.nan))
    assert "cut-off is guessed" in notes
    assert data.cell.cutoff_v < 3.0


def test_labels_are_counted_from_a_full_charge():
    data, notes = build(soc=lambda _: None)
    assert "counting charge from full" in notes
    assert np.abs(data.runs[0].soc - columns()["soc"]).max() < 0.015


def test_labels_are_counted_from_a_stated_full_start():
    data, _ = build(3000, starts_full=True, soc=lambda _: None)
    np.testing.assert_allclose(data.runs[0].soc, columns(3000)["soc"] + 0.4, atol=0.002)


def test_a_coarse_reference_soc_is_refined_by_counting():
    data, notes = build(3000, soc=lambda _: None, reference_soc=lambda c: np.round(c["soc"] * 50) / 50)
    assert "reference_soc" in notes
    assert np.abs(data.runs[0].soc - columns(3000)["soc"]).max() < 0.005


def test_a_gap_splits_a_log_and_is_not_counted_over():
    data, _ = build(soc=lambda _: None, time_s=lambda c: c["time_s"] + 5000 * (c["time_s"] > 1000))
    assert [len(run) for run in data.runs] == [13_000]


def test_logs_with_no_label_and_no_full_charge_are_labelled_by_the_learner():
    rows = drive(6000, soh=0.85, initial_soc=0.6, pace=10)
    logs, notes = [], []
    for day, part in enumerate((rows[:3000], rows[3000:])):
        logs.append(Log(f"{day}.csv", Table.of({name: column(part, name) for name in MEASURED})))
    data = training_set(logs, 60, 14, note=notes.append)
    assert all("labelled by learning" in note for note in notes[:2])
    labels, truth = np.concatenate([each.soc for each in data.runs]), column(rows, "soc")
    # The scale is as good as the library's likeness to this invented cell, and the note says how good.
    stated_ah, within_ah = map(float, notes[0].partition("holds ")[2].removesuffix(" Ah").split(" ± "))
    assert 60 * data.mean_soh == pytest.approx(stated_ah, rel=0.01)
    assert abs(stated_ah - 60 * 0.85) < within_ah < 8
    assert np.abs(np.polyval(np.polyfit(labels, truth, 1), labels) - truth).max() < 0.015

    # A model of these logs cannot see the labels' error, so it must have been told.
    model = MemoryModel(data.cell, registry.train_parts(data, ["ekf"], registry.Options(effort=0.1), quiet))
    estimates = run(estimator(model, method="ekf"), rows)
    assert (soc_errors(estimates, rows) < 2 * column(estimates, "soc_sigma"))[120:].mean() > 0.9
    assert model.parts["labels"]["soh_sigma"] == pytest.approx(within_ah / 120, abs=0.005)


def test_learned_labels_follow_a_pack_that_fades():
    lives = [drive(5000, soh=soh, initial_soc=0.6, pace=10) for soh in (1.0, 0.92, 0.84)]
    logs = [Log("log.csv", Table.of({name: column(rows, name) for name in MEASURED})) for rows in lives]
    first, _, last = (run.soh.mean() for run in training_set(logs, 60, 14).runs)
    assert last / first == pytest.approx(0.84, abs=0.05)
