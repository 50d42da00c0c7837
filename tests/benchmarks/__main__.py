"""`make bench`: each figure beside its baseline. Exits 1 if a limit is missed."""

import argparse
import os
import platform
import re
import sys
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from tests.benchmarks import decode, history, live, step
from tests.benchmarks.command import best_of
from tests.conftest import SHARED

PAGE = Path(__file__).parents[2] / "docs/performance.md"
MARKED = re.compile(r"(?<=<!-- bench -->\n).*(?=<!-- /bench -->)", re.DOTALL)
HEAD = ["| Work | bmsd | Baseline | Ratio | Limit | Met |", "| --- | --- | --- | --- | --- | --- |"]


class Row(NamedTuple):
    work: str
    ours: str
    baseline: str = ""
    ratio: str = ""
    limit: str = ""
    met: bool | None = None

    def __str__(self):
        return f"| {' | '.join(self[:5])} | { {True: 'yes', False: '**no**', None: ''}[self.met] } |"


def beside(work, unit, ours, baseline, whose, limit=None):
    def figure(value):
        return f"{value:.{0 if value >= 100 else 1 if value >= 10 else 2}f} {unit}"

    judged = (f"{limit:g} ×", bool(ours <= limit * baseline)) if limit else ()
    return Row(work, figure(ours), f"{figure(baseline)}, {whose}", f"{ours / baseline:.2f} ×", *judged)


def step_rows():
    ours, ekf, cubature = step.step_us()
    yield beside("One full step", "µs", ours, ekf, "`run_ekf`", 0.4)
    yield beside("The same", "µs", ours, cubature, "filterpy's cubature filter")


def estimate_rows():
    yield beside("`bmsd estimate`, 200,000 rows", "s", *step.estimate_s(), "`run_ekf`", 0.5)


def learning_rows():
    borrowed = ("--model", "nmc", f"--series={step.SERIES}", f"--capacity-ah={step.CAPACITY_AH}")
    yield beside("The same, learning the pack", "s", *step.estimate_s(*borrowed), "`run_ekf`", 0.5)
    longest_ms = step.longest_step_ms()
    yield Row("The longest step while learning", f"{longest_ms:.1f} ms", limit="10 ms", met=longest_ms <= 10)


def telematics_rows():
    work = "`bmsd estimate`, an input row of `scut-car1`"
    used_us = best_of(3, *(partial(history.row_us, pack) for pack in ("scut-car1", "tum-i3")))
    yield beside(work, "µs", *used_us, "of `tum-i3`", 2.5)


def length_rows():
    short, long = history.tenfold()
    yield beside("Ten times the log: time", "s", long.cpu_s, short.cpu_s, "a tenth of it", 10)
    yield beside("The same: memory", "MB", long.peak_mb, short.peak_mb, "a tenth of it", 1.1)


def decode_rows():
    yield beside("`bmsd decode`, a frame", "µs", *decode.measure(), "`LogReader` and cantools", 0.15)


def cpu_rows():
    for per_s in (live.LEAF_PER_S, live.SATURATED_PER_S):
        work = f"Live CPU a frame, at {per_s:,} a second"
        yield beside(work, "µs", *live.frame_cpu(per_s), "`Notifier` and cantools", 0.5)


def memory_rows():
    yield beside("Resident memory, one pack", "MB", *live.memory(), "the imports", 1.3)


def start_rows():
    yield beside("Start to the first answer of `/healthz`", "s", *live.start_up(), "the imports", 2)


def saturated_rows():
    sent, lost, answers_per_s, late_ms = live.saturated()
    work = f"Saturated bus, 20 clients getting {answers_per_s:.0f} answers a second"
    yield Row(work, f"{lost:,} of {sent:,} frames lost", limit="none lost", met=lost == 0)
    yield Row("The same: 99 % of ticks", f"within {late_ms:g} ms", limit="10 ms", met=late_ms <= 10)


def packs_rows():
    one_ms, one_mb, *_ = live.packs(1)
    yield Row("1 pack: CPU a second, and memory", f"{one_ms:.1f} ms, {one_mb:.0f} MB")
    for count in (10, 100):
        ms, mb, *_, lost = live.packs(count)
        assert not lost
        row = beside(f"{count} packs", "ms", ms, count * one_ms, f"{count} times one pack", 1)
        yield row._replace(ours=f"{row.ours}, {mb:.0f} MB")


def fleet_rows():
    """Long enough for each pack to have its turn at a first fit."""
    borrowed = f'model = "nmc"\nseries = {step.SERIES}\ncapacity_ah = {step.CAPACITY_AH}'
    found = live.packs(1000, 1500, borrowed)
    assert found.fits > 0
    work, share = f"1,000 packs, learning, {found.fits:.1f} fits each: CPU", found.cpu_ms / 1000
    yield Row(work, f"{share:.2f} of a core", limit="one core", met=share <= 1)
    yield Row(
        "The same: 99 % of ticks", f"within {found.late_ms:g} ms", limit="100 ms", met=found.late_ms <= 100
    )
    yield Row("The same: frames", f"{found.lost:,} lost", limit="none lost", met=found.lost == 0)
    yield Row("The same: memory", f"{found.resident_mb:.0f} MB", limit="500 MB", met=found.resident_mb <= 500)


MEASURES = (
    step_rows,
    estimate_rows,
    learning_rows,
    telematics_rows,
    length_rows,
    decode_rows,
    cpu_rows,
    memory_rows,
    start_rows,
    saturated_rows,
    packs_rows,
    fleet_rows,
)
ROWS = {measure.__name__.removesuffix("_rows"): measure for measure in MEASURES}


def hardware():
    model = re.search(r"^(?:model name|Model)\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    memory_gb = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    libraries = ("numpy", "onnxruntime", "python-can", "cantools", "autotwin-bselib", "filterpy")
    return (
        f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else 'an unnamed processor'} "
        f"({platform.machine()}), {memory_gb:.0f} GB; load average {os.getloadavg()[0]:.1f} at the start.\n"
        f"Python {platform.python_version()}, {', '.join(f'{name} {version(name)}' for name in libraries)}."
    )


def main():
    parser = argparse.ArgumentParser(prog="make bench BENCH=", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"Of {', '.join(ROWS)}. Default: all.")
    parser.add_argument("--write", action="store_true", help="Put the figures in docs/performance.md.")
    arguments = parser.parse_args()
    names = arguments.rows or list(ROWS)
    if set(names) - set(ROWS) or (arguments.write and arguments.rows):
        parser.error(f"the rows are {', '.join(ROWS)}, and --write measures them all")
    if not SHARED.is_dir() and set(names) - {"step", "estimate", "learning"}:
        parser.error(f"all rows but step, estimate and learning need the recordings in {SHARED}")
    lines = [hardware(), "", *HEAD]
    print(*lines, sep="\n", flush=True)
    rows = []
    for name in names:
        for row in ROWS[name]():
            print(row, flush=True)
            rows.append(row)
    if arguments.write:
        block = "".join(f"{line}\n" for line in (*lines, *rows))
        text, found = MARKED.subn(lambda _: block, PAGE.read_text("utf-8"))
        assert found, f"{PAGE} has lost its marks"
        PAGE.write_text(text, "utf-8")
    sys.exit(any(row.met is False for row in rows))


if __name__ == "__main__":
    main()
