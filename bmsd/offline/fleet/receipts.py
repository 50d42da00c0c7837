"""What has been done already. A receipt that is missing, damaged or out of date only costs the work again."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path

from bmsd.errors import InputError
from bmsd.logs.output import atomic_output
from bmsd.offline.fleet.job import Job, Outcome

FOLDER_NAME = ".bmsd-resume"
VERSION = 1


class Receipt:
    """Made before the job runs, so that a log which grows meanwhile counts as changed."""

    def __init__(self, job: Job, folder: Path) -> None:
        self._output = job.output
        subject = job.output.resolve() if job.output else (job.log.resolve(), job.setup.method)
        self._path = folder / FOLDER_NAME / f"{_digest(subject)}.json"
        stamp = _stamp(job.log)
        self._key = stamp and _digest((job.provenance, job.setup, job.settle_s, job.log.resolve(), stamp))

    def read(self) -> Outcome | None:
        with suppress(OSError, ValueError, LookupError, TypeError):
            kept = json.loads(self._path.read_bytes())
            current = (kept["version"], kept["key"], kept["output"]) == (
                VERSION,
                self._key,
                _stamp(self._output),
            )
            if current and kept["checksum"] == _digest([kept["result"], kept["notes"]]):
                return Outcome(kept["result"], notes=kept["notes"], resumed=True)
        return None

    def write(self, outcome: Outcome) -> None:
        if outcome.error or not self._key:
            return
        kept = {
            "version": VERSION,
            "key": self._key,
            "output": _stamp(self._output),
            "checksum": _digest([outcome.result, outcome.notes]),
            "result": outcome.result,
            "notes": outcome.notes,
        }
        with suppress(OSError, InputError):
            self._path.parent.mkdir(exist_ok=True)
            with atomic_output(self._path) as file:
                file.write(json.dumps(kept))


def _stamp(path: Path | None) -> list[int] | None:
    """Any write moves a file's ctime, even one that keeps its size and restores its date. A pipe has none."""
    with suppress(OSError):
        if path and path.is_file():
            status = path.stat()
            return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
    return None


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:32]
