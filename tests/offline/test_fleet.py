import gzip
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest

from bmsd.offline.fleet import Job, run_jobs
from bmsd.offline.setup import Setup
from bmsd.resources import DBC_PATH, MODELS_DIRECTORY

SERIAL = ("--jobs", 1)


def tables(folder):
    """Every file but the receipts, hidden ones too."""
    files = (path for path in Path(folder).rglob("*") if path.is_file() and ".bmsd-resume" not in path.parts)
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def redone(done):
    return sorted(line.partition(":")[0] for line in done.err.splitlines() if "rows, ending" in line)


def wait_for(condition):
    deadline_s = time.monotonic() + 90
    while not (found := condition()):
        assert time.monotonic() < deadline_s
        time.sleep(0.02)
    return found


def writer_of(folder, pids):
    """The first of these processes that is part of the way through a table."""
    for pid in pids:
        with suppress(OSError):
            for link in Path(f"/proc/{pid}/fd").iterdir():
                target = link.readlink()
                if (
                    target.parent == Path(folder).resolve()
                    and target.suffix == ".partial"
                    and link.stat().st_size
                ):
                    return pid
    return None


def children(process):
    return [int(pid) for pid in Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()]


@contextmanager
def started(*arguments):
    # A shell's background job ignores Ctrl-C, and its children inherit that.
    python = ["env", "--default-signal=INT", sys.executable]
    command = [*python, "-m", "bmsd", *map(str, arguments), "--model", "nmc-48v"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def test_cores_give_what_single_runs_give_and_a_bad_file_costs_only_itself(run, write_drive):
    names = ["van1/day.csv", "van2/day.csv", "van2/day.txt", "van2/day.txt.csv"]
    for seed, name in enumerate(names):
        write_drive(Path("fleet", name), 60, seed)
    Path("fleet/van2/day.csv.gz").write_bytes(gzip.compress(Path("fleet/van1/day.csv").read_bytes()))
    Path("fleet/van1/bad.csv").write_text("time_s,current_a,voltage_v\n2,1,50\n1,1,50\n")
    done = run(
        "estimate", "fleet", "fleet/van1/day.csv", "fleet/absent.csv", "-o", "out", "--jobs", 2, code=2
    )
    assert "bad.csv: line 3: time runs backwards" in done.err
    assert "absent.csv: cannot be read" in done.err
    assert "2 of 7 logs failed" in done.err.splitlines()[-1]
    assert "Estimating 7 logs: 100%" in done.err
    outputs = dict(zip(names, names, strict=True)) | {"van2/day.txt": "van2/day.txt.csv.csv"}
    for name, output in (outputs | {"van2/day.csv.gz": "van2/day.csv.gz"}).items():
        Path("single", output).parent.mkdir(parents=True, exist_ok=True)
        run("estimate", Path("fleet", name), "-o", Path("single", output))
    assert tables("out") == tables("single")
    assert len(set(tables("out").values())) == 5


def test_only_what_changed_is_done_again(run, write_drive):
    logs = [write_drive(Path(f"logs/{name}.csv"), 30) for name in "abc"]
    manifest = shutil.copytree(MODELS_DIRECTORY / "nmc-48v", Path("model")) / "manifest.json"
    shutil.copy(DBC_PATH, "bmsd.dbc")
    Path("c.toml").write_text('[[pack]]\nname = "p"\nmodel = "model"\ndbc = "bmsd.dbc"\n')

    def again(*options):
        done = run("estimate", "logs", "-o", "logs/out", "--config", "c.toml", *SERIAL, *options)
        return "".join(Path(name).stem for name in redone(done))

    assert (again(), again()) == ("abc", "")
    before = logs[0].stat()
    logs[0].write_text(logs[0].read_text().replace("\n30.0", "\n31.0"))
    os.utime(logs[0], ns=(before.st_atime_ns, before.st_mtime_ns))
    write_drive(Path("logs/d.csv"), 30)
    assert again() == "ad"
    Path("logs/out/b.csv").unlink()
    os.truncate("logs/out/c.csv", 200)
    assert again() == "bc"
    receipts = sorted(Path("logs/out/.bmsd-resume").iterdir())
    receipts[0].write_text("{")
    receipts[1].write_text(json.dumps(json.loads(receipts[1].read_text()) | {"result": None}))
    receipts[2].write_text(json.dumps(json.loads(receipts[2].read_text()) | {"version": 2}))
    assert len(again()) == 3
    for changed in (manifest, Path("bmsd.dbc")):
        changed.write_bytes(changed.read_bytes() + b"\n")
        assert again() == "abcd"
    assert again("--initial-soc", 0.5) == again("--current-sign", "discharge") == "abcd"


def test_a_resumed_evaluation_gives_the_same_report_and_notes(run, write_drive):
    write_drive(Path("logs/a.csv"), 30, header=("time_s", "Current(A)", "voltage_v", "temperature_c", "soc"))
    first = run("evaluate", "logs", "--csv", "logs/t.csv")
    report = Path("evaluation.html").read_bytes()
    second = run("evaluate", "logs", "--csv", "logs/t.csv")
    assert "1 of 1 results are kept" in second.err
    assert (second.out, Path("evaluation.html").read_bytes()) == (first.out, report)
    assert [line for line in first.err.splitlines() if "note" in line and line not in second.err] == []
    assert "kept" not in run("evaluate", "logs/a.csv", "--settle-s", 5).err


@pytest.mark.parametrize(
    ("output", "cause"),
    [("logs", "is also an input"), ("all.csv", "must be a folder"), ("other", "not a table of estimates")],
)
def test_no_log_is_overwritten(run, write_drive, output, cause):
    for name in ("logs/a.csv", "other/a.csv"):
        write_drive(Path(name), 20)
    before = tables(".")
    assert cause in run("estimate", "logs", "-o", output, code=2).err
    assert tables(".") == before


def test_a_pipe_is_read_here_and_never_resumed(bmsd, write_drive, tmp_path):
    log = write_drive(tmp_path / "a.csv", 20)
    arguments = ("estimate", "/dev/stdin", log, "--model", "nmc-48v", "-o", tmp_path / "out")
    for expected in (2, 1):
        assert bmsd(*arguments, input=log.read_text()).stderr.count("rows, ending") == expected
    assert len(set(tables(tmp_path / "out").values())) == 1


def test_a_terminated_run_leaves_nothing_half_written(tmp_path):
    log = tmp_path / "a.csv"
    log.write_text("time_s,current_a,voltage_v\n" + "".join(f"{600 * n},0,52\n" for n in range(9999)))
    with started("estimate", log, "-o", tmp_path / "b.csv") as process:
        wait_for(lambda: writer_of(tmp_path, [process.pid]))
        process.terminate()
        assert process.wait(30) == 143
    assert list(tmp_path.iterdir()) == [log]


def test_one_log_loads_nothing_of_the_fleet(bmsd, write_drive, tmp_path):
    arguments = (write_drive(tmp_path / "a.csv", 20), "--model", "nmc-48v", "-o", tmp_path / "b.csv")
    imports = bmsd("estimate", *arguments, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert "onnxruntime" in imports
    for heavy in ("offline.fleet", "distributed", "matplotlib", "rich.", "cantools", "scipy"):
        assert heavy not in imports
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "b.csv"]


@dataclass(frozen=True, eq=False)
class FatalJob(Job):
    """It ends any process that receives it, as a log too large for memory would."""

    def __reduce__(self):
        return os._exit, (1,)


def test_a_job_that_kills_every_worker_fails_alone(write_drive, tmp_path):
    setup = Setup("nmc-48v")
    logs = [write_drive(tmp_path / f"{n}.csv", 20) for n in range(3)]
    jobs = [
        FatalJob(setup, "", logs[0]),
        Job(setup, setup.provenance(), logs[1]),
        Job(setup, "other", logs[2]),
    ]
    outcomes = dict(run_jobs(jobs, tmp_path, 2, None, lambda _: None))
    assert "0.csv: its worker died" in outcomes[jobs[0]].error
    assert outcomes[jobs[1]].result["score"]["steps"] == 20
    assert "another bmsd, model or DBC" in outcomes[jobs[2]].error


@pytest.fixture
def fleet(run, write_drive):
    """Logs long enough to interrupt, with their serial results in `serial`."""
    for seed in range(4):
        write_drive(Path(f"logs/{seed}.csv"), 6000, seed)
    run("estimate", "logs", "-o", "serial", *SERIAL)


@pytest.mark.slow
@pytest.mark.usefixtures("fleet")
def test_a_killed_worker_or_ctrl_c_loses_nothing(run):
    with started("estimate", "logs", "-o", "killed", "--jobs", 2) as process:
        os.kill(wait_for(lambda: writer_of("killed", children(process))), signal.SIGKILL)
        assert process.wait(120) == 0
    assert tables("killed") == tables("serial")

    with started("estimate", "logs", "-o", "stopped", "--jobs", 2) as process:
        wait_for(lambda: list(Path("stopped/.bmsd-resume").glob("*.json")))
        os.killpg(process.pid, signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=60)[1]
        assert process.returncode == 130
    assert tables("stopped").items() < tables("serial").items()
    assert 0 < len(redone(run("estimate", "logs", "-o", "stopped"))) < 4
    assert tables("stopped") == tables("serial")


@pytest.fixture
def cluster():
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    # Without a dashboard the scheduler still serves /health, by default on every interface.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=2, scheduler_kwargs=scheduler, **loopback) as local:
        yield local


@pytest.mark.slow
@pytest.mark.usefixtures("fleet")
def test_a_cluster_that_loses_a_worker_gives_the_serial_results(cluster, run):
    remote = ("--scheduler", cluster.scheduler_address)
    Path("logs/bad.csv").write_text("no log")
    pids = [nanny.pid for nanny in cluster.workers.values()]
    with started("estimate", "logs", "-o", "remote", *remote) as process:
        os.kill(wait_for(lambda: writer_of("remote", pids)), signal.SIGKILL)
        assert "1 of 5 logs failed" in process.communicate(timeout=180)[1]
        assert process.returncode == 2
    assert tables("remote") == tables("serial")

    figures = []
    for name, where in (("here", SERIAL), ("there", remote)):
        run("evaluate", "logs/0.csv", "logs/1.csv", "-o", name, "--csv", f"{name}.csv", *where)
        figures.append(pd.read_csv(f"{name}.csv").drop(columns="step_us"))
    pd.testing.assert_frame_equal(*figures, check_exact=True)

    with started("estimate", "logs", "-o", "lost", *remote) as process:
        wait_for(lambda: writer_of("lost", [nanny.pid for nanny in cluster.workers.values()]))
        cluster.close()
        errors = process.communicate(timeout=90)[1]
    assert "the scheduler was lost" in errors.splitlines()[-1]
    assert "Traceback" not in errors, errors
    assert "no Dask scheduler answers" in run("estimate", "logs", "-o", "none", *remote, code=2).err


@pytest.mark.slow
def test_a_life_whose_worker_is_killed_goes_on_from_its_last_log(cluster, run, write_drive):
    for day in range(4):
        write_drive(Path(f"fleet/van/{day}.csv"), 6000, day)
    arguments = ("estimate", "fleet", "--by-vehicle", "-o")
    run(*arguments, "serial")
    pids = [nanny.pid for nanny in cluster.workers.values()]
    with started(*arguments, "remote", "--scheduler", cluster.scheduler_address) as process:
        wait_for(Path("remote/van/1.csv").exists)
        os.kill(wait_for(lambda: writer_of("remote/van", pids)), signal.SIGKILL)
        assert re.search("van: 4 logs, [23] of them kept", process.communicate(timeout=180)[1])
        assert process.returncode == 0
    assert tables("remote") == tables("serial")
