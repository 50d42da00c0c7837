"""One log to one table of estimates."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TypedDict

from bmsd.errors import InputError
from bmsd.estimation.types import Estimate, Status
from bmsd.logs import stream_samples
from bmsd.logs.output import atomic_output
from bmsd.offline.setup import Setup

HEADER = (
    "time_s,soc,soc_sigma,soh,soh_class,status,soc_display,soh_sigma,current_offset_a,resistance_ohm,"
    "capacity_ah\n"
)


class Summary(TypedDict):
    rows: int
    soc: float | None
    soc_sigma: float | None
    soh: float | None
    reasons: dict[str, int]  # the seconds for which each was given


def estimate_file(setup: Setup, log: Path, output: Path) -> Summary:
    step = setup.estimator().step
    reasons: Counter[str] = Counter()
    rows, last = 0, None
    with atomic_output(output, [log]) as file:
        file.write(HEADER)
        for sample in stream_samples(log, replace(setup.options, labels=False), setup.pack):
            estimate = step(sample)
            file.write(_row(estimate))
            rows += 1
            if estimate.soc is not None:
                last = estimate
            if estimate.reason and (estimate.status is not Status.WAITING or last is None):
                reasons[estimate.reason] += 1
        if last is None:
            cause = reasons.most_common(1)[0][0] if reasons else "it has no rows"
            raise InputError(f"{log}: no second of it could be estimated: {cause}")
    return Summary(rows=rows, soc=last.soc, soc_sigma=last.soc_sigma, soh=last.soh, reasons=dict(reasons))


def _row(e: Estimate) -> str:
    soc = "," if e.soc is None else f"{e.soc:.5f},{e.soc_sigma:.5f}"
    display = "" if e.soc_display is None else f"{e.soc_display:.4f}"
    offset = "" if e.current_offset_a is None else f"{e.current_offset_a:.4g}"
    resistance = "" if e.resistance_ohm is None else f"{e.resistance_ohm:.4g}"
    if e.soh is None:
        return f"{e.time_s:.15g},{soc},,,{e.status},{display},,{offset},{resistance},\n"
    return (
        f"{e.time_s:.15g},{soc},{e.soh:.6f},{e.soh_class},{e.status},{display},{e.soh_sigma:.4f},"
        f"{offset},{resistance},{e.capacity_ah:.5g}\n"
    )
