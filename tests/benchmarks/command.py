"""What a whole run of the command costs."""

import re
import resource
import subprocess
import sys
from typing import NamedTuple

# The kernel's `ru_maxrss` would include the memory of this process, from before the exec.
MEASURED = (
    "import atexit, pathlib; from bmsd.cli import main; "
    "atexit.register(lambda: print(pathlib.Path('/proc/self/status').read_text())); main()"
)


class Cost(NamedTuple):
    cpu_s: float
    peak_mb: float


def best_of(turns, *measures):
    """The least of each. They take turns, as a shared machine's speed changes from minute to minute."""
    return tuple(map(min, zip(*([measure() for measure in measures] for _ in range(turns)), strict=True)))


def command_cost(*arguments):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-c", MEASURED, *map(str, arguments)]
    status = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu_s = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return Cost(cpu_s, int(re.search(r"VmHWM:\s+(\d+)", status)[1]) / 1024)
