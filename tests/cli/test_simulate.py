import pandas as pd
import pytest

from bmsd.cli import main
from bmsd.errors import InputError
from bmsd.logs.schedule import read_schedule


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in this process, in an empty folder, and return what it said."""
    monkeypatch.chdir(tmp_path)

    def command(line, code=0):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        said = capsys.readouterr().err
        assert stop.value.code == code, said
        return said

    return command


def test_a_can_log_decodes_to_the_table(run, tmp_path):
    (tmp_path / "bmsd.toml").write_text('[[pack]]\nname = "p"\nmodel = "nmc-48v"\n')
    for name in ("table.csv.gz", "bus.log"):
        run(f"simulate --soh 0.85 --duration-s 200 --output {name}")
    run("decode bus.log --config bmsd.toml --output decoded.csv")
    table, decoded = pd.read_csv("table.csv.gz"), pd.read_csv("decoded.csv")
    assert list(table)[4:] == ["soc", "capacity_ah", "speed_kmh", "motor_load"]
    assert set(table.capacity_ah) == {51.0}
    for column in ("time_s", "current_a", "voltage_v"):
        assert decoded[column].to_numpy() == pytest.approx(table[column].to_numpy(), abs=0.01)


def test_a_schedule_is_driven_once(run, tmp_path):
    (tmp_path / "trip.csv").write_text("time_s,speed_kmh\n0,0\n10,36\n30,36\n40,0\n")
    run("simulate --load electric --schedule trip.csv --output out.csv")
    table = pd.read_csv("out.csv")
    assert len(table) == 40
    assert table.speed_kmh.sum() / 3.6 == pytest.approx(300)
    assert table.current_a[5] > 0 > table.current_a[33]


def test_a_campaign_trains_each_method_that_is_asked_for(run, tmp_path):
    run("simulate --battery nimh --soh 1 --campaign 2 --output logs")
    run("train logs --capacity-ah 6.5 --series 120 --method elm --ocv combined --effort 0.1 --output model")
    run("simulate --battery nimh --duration-s 100 --output drive.csv")
    for method in ("elm", "ekf", "anoe"):
        run(f"estimate drive.csv --model model --method {method} --output out.csv")
        assert pd.read_csv("out.csv").soc.between(0, 1).sum() == 100
    said = run("estimate drive.csv --model model --method fbnn --output out.csv", code=2)
    assert "bmsd train LOG... --capacity-ah X --method fbnn" in said


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--soh 85 -o out.csv", "--soh 85"),
        ("--initial-soc nan -o out.csv", "--initial-soc nan"),
        ("--schedule wltc -o out.csv", "mixed, urban"),
        ("--load rest --schedule urban -o out.csv", "no meaning"),
        ("--load current --initial-soc 0 -o out.csv", "at its limit"),
        ("-o out.blf", ".log for a CAN log"),
        ("--schedule trip.csv -o trip.csv", "also an input"),
        ("--campaign 2 -o .", "holds trip.csv"),
        ("--campaign 2 --load rest -o logs", "chooses each log's"),
    ],
)
def test_bad_options_write_nothing(run, tmp_path, options, cause):
    (tmp_path / "trip.csv").write_text("time_s,speed_kmh\n0,0\n9,9\n")
    assert cause in run(f"simulate {options}", code=2)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["time_s,speed_kmh\n0,0\n9,9\n"]


@pytest.mark.parametrize(
    "content",
    [
        "Trip\r\nTime (s);Speed (km/h)\r\n0;0\r\n\r\n2;7,2\r\n".encode("utf-16"),
        b"\xef\xbb\xbfspeed_ms\ttime\n0\t5\n2\t7",
    ],
)
def test_a_schedule_is_read_as_people_save_it(tmp_path, content):
    (tmp_path / "trip.csv").write_bytes(content)
    assert read_schedule(tmp_path / "trip.csv") == pytest.approx([0, 3.6, 7.2])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,speed\n0,0\n1,1\n", "line 1: .* needs a unit"),
        ("time_s,speed_kmh\n0,0\n0,1\n", "line 3: the time"),
        ("time_s,speed_kmh\n0,0\n1,-5\n", "line 3: the speed"),
        ("time_s,speed_kmh\n0,fast\n", "line 2: .* not a number"),
        ("time_s,speed_kmh\n0,0\n", "two rows"),
        ("a,b\n1,2\n", "not a schedule"),
    ],
)
def test_a_bad_schedule_is_refused_with_its_place(tmp_path, text, cause):
    (tmp_path / "trip.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_schedule(tmp_path / "trip.csv")
