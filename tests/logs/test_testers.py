"""Exports of battery testers, with a rest, a discharge and a charge."""

import datetime

import numpy as np
import openpyxl
import pytest

from bmsd.errors import InputError
from bmsd.logs import read_log, source
from bmsd.logs.options import CurrentSign
from bmsd.logs.table import TableOptions

TIME_S = 5 * np.arange(1, 31)
CURRENT_A = np.repeat([0, 3, -1.5], 10)
VOLTAGE_V = 3.7 - 0.03 * CURRENT_A
START = datetime.datetime(2025, 6, 17, 9)
DATES = [START + datetime.timedelta(seconds=int(time_s)) for time_s in TIME_S]


def read(folder, columns, **options):
    rows = [columns, *zip(*columns.values(), strict=True)]
    (folder / "t.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return read_log(folder / "t.csv", TableOptions(**options))


def assert_right(table):
    np.testing.assert_allclose(
        [table.time_s - table.time_s[0], table.current_a], [TIME_S - 5, CURRENT_A], atol=1e-5
    )


@pytest.mark.parametrize(
    ("title", "states"),
    [
        ("State", "RDC"),
        ("MD", "RDC"),
        ("Status", ("PAU", "DCH", "CHA")),
        ("Step Type", ("Rest", "CC DChg", "CCCV_Chg")),
        ("Mode", ("idle", "Discharging", "Charging")),
        ("Zustand", ("Pause", "Entladen", "Laden")),
        ("is_charging", (0, 0, 1)),
    ],
)
@pytest.mark.parametrize("current", ["Amps", "current_a"])
def test_amps_without_a_sign_beside_a_state(tmp_path, caplog, title, states, current):
    columns = {
        "TestTime": TIME_S,
        current: abs(CURRENT_A),
        "Volts": VOLTAGE_V,
        title: np.repeat([*states], 10),
    }
    assert_right(read(tmp_path, columns))
    assert f"read from {title!r}" in caplog.text
    assert read(tmp_path, columns, current_sign=CurrentSign.DISCHARGE).current_a.min() == 0


def test_amps_without_a_sign_or_a_state_are_told_of(tmp_path, caplog):
    current_a = np.repeat([0, 3, 0, -1.5, 0], 6)
    read(tmp_path, {"Time": TIME_S, "Amps": abs(current_a), "Volts": 3.7 - 0.03 * current_a})
    assert "'Amps' has no sign" in caplog.text


def test_a_signed_current_is_not_overruled_by_its_steps_name(tmp_path):
    assert_right(read(tmp_path, {"Time": TIME_S, "Amps": -CURRENT_A, "Volts": VOLTAGE_V, "State": "D" * 30}))


@pytest.mark.parametrize("counted", [1, -1])
@pytest.mark.parametrize(
    ("current_a", "voltage_v"),
    [
        (np.full(30, -1.5), np.linspace(3.7, 3.8, 30)),
        (np.full(30, 1.5), np.linspace(3.7, 3.6, 30)),
        (np.repeat([-3, -2.5], 15), np.linspace(3.4, 4.1, 30) - np.repeat([0, 0.01], 15)),
        (np.repeat([-3, -2.5], [1, 29]), np.linspace(3.1, 4.1, 30) - np.repeat([0, 0.01], [1, 29])),
        (-np.geomspace(1.5, 0.3, 30), np.full(30, 4.2)),
    ],
    ids=["charge", "discharge", "a charge that eases off", "and at once", "constant voltage"],
)
def test_the_sign_of_a_current_with_few_steps(tmp_path, current_a, voltage_v, counted):
    table = read(
        tmp_path, {"Time(s)": 24 * TIME_S, "Current(A)": counted * current_a, "Voltage(V)": voltage_v}
    )
    np.testing.assert_allclose(table.current_a, current_a)


def test_the_sign_is_not_settled_during_a_long_first_rest(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", 100)
    current_a = np.repeat([0, -3], [20, 20])
    voltage_v = 3.7 - 0.03 * current_a + 0.004 * np.arange(-20, 20).clip(0)
    table = read(tmp_path, {"Time": np.arange(40), "Amps": -current_a, "Volts": voltage_v.round(3)})
    np.testing.assert_allclose(table.current_a, current_a)


STEP_S = (TIME_S - 1) % 50 + 1
CLOCKS = {
    "milliseconds called seconds": ({"Date Time": DATES, "Test Time (s)": 1000 * TIME_S}, "milliseconds"),
    "minutes without a unit": ({"TestTime": TIME_S / 60, "DPt Time": DATES}, "minutes"),
    "a step's time beside a date": ({"Time": STEP_S, "Date": DATES}, "read from 'Date'"),
    "a step's time alone": ({"Step": (TIME_S - 1) // 50, "Time(s)": STEP_S}, "steps are joined"),
    "only Step Time": ({"Step Time": STEP_S}, "steps are joined"),
    "Prog Time": ({"Step Time": STEP_S, "Prog Time": [date - START for date in DATES]}, ""),
    "both agree": ({"Date Time": DATES, "Test Time (s)": TIME_S}, ""),
}


@pytest.mark.parametrize("name", CLOCKS)
def test_clocks(tmp_path, caplog, name):
    columns, note = CLOCKS[name]
    assert_right(read(tmp_path, columns | {"current_a": CURRENT_A, "voltage_v": VOLTAGE_V}))
    assert (note in caplog.text, bool(caplog.text)) == (True, bool(note))


def test_clocks_that_disagree_and_a_whole_time_that_goes_back(tmp_path, caplog):
    readings = {"current_a": CURRENT_A, "voltage_v": VOLTAGE_V}
    read(tmp_path, {"Date Time": DATES, "Test Time (s)": 10 * TIME_S} | readings)
    assert "disagree" in caplog.text
    with pytest.raises(InputError, match="line 12: time runs backwards"):
        read(tmp_path, {"Step": TIME_S, "Test Time (s)": STEP_S} | readings)


@pytest.mark.parametrize("times", [TIME_S.tolist(), DATES, [date - START for date in DATES]])
def test_a_workbook_with_notes_a_summary_and_readings_on_two_sheets(tmp_path, times):
    book, header = openpyxl.Workbook(), ["Time", "Current(A)", "Voltage(V)"]
    rows = list(zip(times, (-CURRENT_A).tolist(), VOLTAGE_V.tolist(), strict=True))
    book.active.append(["Notes, on the current and voltage"])
    for name, part in (
        ("Channel_1-008_1", rows[:20]),
        ("Channel_1-008_2", rows[20:]),
        ("Statistics", rows[:2]),
    ):
        sheet = book.create_sheet(name)
        for row in (header, *part):
            sheet.append(row)
    book.save(tmp_path / "cell.xlsx")
    assert_right(read_log(tmp_path / "cell.xlsx", TableOptions()))
