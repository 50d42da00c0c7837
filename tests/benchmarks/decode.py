"""`bmsd decode` beside can.LogReader and cantools, in CPU time."""

import gzip
import tempfile
import time
from pathlib import Path

import can
import cantools

from tests.benchmarks.command import best_of, command_cost
from tests.conftest import SHARED

LEAF = SHARED / "data/can/nissan_leaf_62kwh"
MAPPED = (0x1DB, 0x55B, 0x5C0)


def write_log(path, frames):
    """The Leaf's drive, end to end as often as it takes."""
    with gzip.open(LEAF / "drive_eco.candump.log.gz", "rt") as file:
        lines = [(float(stamp[1:]), rest) for stamp, _, rest in (line.partition(")") for line in file)]
    span_s = lines[-1][0] - lines[0][0] + 0.001
    with path.open("w") as file:
        for number in range(frames):
            lap, index = divmod(number, len(lines))
            file.write(f"({lines[index][0] + lap * span_s:.6f}){lines[index][1]}")


def baseline_s(log):
    """The loop alone: its imports and its DBC are not counted."""
    database = cantools.database.load_file(LEAF / "EV-can_ZE1.dbc", strict=False)
    messages = {can_id: database.get_message_by_frame_id(can_id) for can_id in MAPPED}
    start_s = time.process_time()
    with can.LogReader(log) as reader:
        for frame in reader:
            if message := messages.get(frame.arbitration_id):
                try:
                    message.decode(frame.data, decode_choices=False)
                except cantools.database.DecodeError:
                    continue
    return time.process_time() - start_s


def measure(frames=2_000_000):
    """Microseconds of CPU a frame: ours, and the baseline's."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "leaf.log")
        write_log(log, frames)
        options = ["--config", LEAF / "bmsd.toml", "--output", log.with_suffix(".csv")]
        used_s = best_of(5, lambda: command_cost("decode", log, *options).cpu_s, lambda: baseline_s(log))
        return tuple(1e6 * each_s / frames for each_s in used_s)
