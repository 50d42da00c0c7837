import argparse
import platform
import re
import tempfile
from pathlib import Path

from tests.comparison import (
    accuracy,
    advice,
    cathode,
    faults,
    first_day,
    measured,
    missed,
    nmc_owners,
    own_models,
    owners,
    packs,
    papers,
    resized,
    rough,
    voltage_error,
)
from tests.comparison.bench import Bench

ROOT = Path(__file__).resolve().parents[2]
PAGES = [
    ROOT / "docs" / f"{name}.md" for name in ("accuracy", "faults", "methods", "performance", "training")
]


def hardware(_):
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.machine()
    return f"Measured on one core of {processor}, with Python {platform.python_version()}."


SECTIONS = {
    "packs": packs.scores,
    "pack-readings": packs.readings,
    "pack-triggers": packs.triggers,
    "pack-restarts": packs.restarts,
    "own-models": own_models.table,
    "faults": faults.table,
    "first-day": first_day.drives,
    "first-day-worn": first_day.worn,
    "first-day-packs": first_day.packs,
    "cathode": cathode.table,
    "voltage-error": voltage_error.table,
    "one-charge": first_day.one_charge,
    "nmc-owners": nmc_owners.table,
    "lfp-owners": owners.table,
    "missed": missed.table,
    "resized": resized.table,
    "rough": rough.table,
    "soc": accuracy.soc,
    "soc-ablation": accuracy.soc_ablation,
    "soh": accuracy.soh,
    "soh-ablation": accuracy.soh_ablation,
    "confusion": accuracy.confusion,
    "buffer-limit": accuracy.buffer_limit,
    "transfer": accuracy.transfer,
    "accuracy": measured.accuracy,
    "speed": lambda bench: f"{measured.speed(bench)}\n\n{hardware(bench)}",
    "tudoroiu": papers.tudoroiu,
    "takyi": papers.takyi,
    "hernandez": papers.hernandez,
    "kaleli": papers.kaleli,
    "bonfitto": papers.bonfitto,
    "insight": papers.insight,
    "drives": advice.drives,
    "pulses": advice.pulses,
}


def main():
    parser = argparse.ArgumentParser(description="Measure again the tables in docs/.")
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"Default: all of {', '.join(SECTIONS)}."
    )
    parser.add_argument("--shared", type=Path, default=ROOT.parent / "shared")
    parser.add_argument(
        "--work", type=Path, help="Keep bundles and figures here, and reuse those already there."
    )
    parser.add_argument(
        "--defaults", type=Path, help="Bundles of the default method, named as their data sets."
    )
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()}")
    if not (options.shared / "data" / "cells").is_dir():
        parser.error(f"{options.shared}: has no data/cells")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(options.shared, options.work or Path(scratch), options.defaults)
        for name in options.sections or SECTIONS:
            text = SECTIONS[name](bench)
            page = next(page for page in PAGES if f"<!-- {name} -->" in page.read_text())
            before, rest = page.read_text().split(f"<!-- {name} -->\n")
            after = rest.split("<!-- end -->\n", 1)[1]
            page.write_text(f"{before}<!-- {name} -->\n\n{text}\n\n<!-- end -->\n{after}")


if __name__ == "__main__":
    main()
