"""When a pack's state is saved, and the thread that saves it."""

import contextlib
import math
import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

from bmsd.estimation.types import Estimate
from bmsd.service.faults import Fault, Faults
from bmsd.service.state import store
from bmsd.service.state.store import LEARNED, STATE, FolderInUseError, Store

SOC_STEP = 0.005  # with a tick's worth on top, a power cut still loses less than a point
SOH_STEP = 0.002
PERIOD_S = 300.0  # for what changes slowly, such as the lifetime counters
RETRY_S = 3.0
SLOW_DISK_S = 30.0
BURST_SHARE = 0.2
_SAVES_A_SECOND = 50  # of all packs together: each waits for the disk twice
SAVE_OUTCOMES = ("saved", "failed")

State = dict[str, Any]
Files = dict[str, State | None]  # by kind; None removes one


class Budget:
    """A token bucket that never gives out more than `per_day` in any 24 hours."""

    def __init__(self, per_day: int) -> None:
        self._burst = self._tokens = per_day * BURST_SHARE
        self._per_s = per_day * (1 - BURST_SHARE) / 86400
        self._time_s: float | None = None

    def take(self, now_s: float) -> bool:
        elapsed_s = 0.0 if self._time_s is None else now_s - self._time_s
        self._tokens = min(self._tokens + elapsed_s * self._per_s, self._burst)
        self._time_s = now_s
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True

    def owe(self, tokens: int) -> None:
        self._tokens -= tokens


class Turn(NamedTuple):
    """The seconds in which a pack may save. Up to 50 packs, that is each."""

    second: int
    period_s: int

    @staticmethod
    def of(number: int, packs: int) -> "Turn":
        return Turn(number // _SAVES_A_SECOND, math.ceil(packs / _SAVES_A_SECOND))

    def is_now(self, now_s: float) -> bool:
        return int(now_s) % self.period_s == self.second


class Writer:
    """Runs saves off the event loop. Only each pack's newest state waits, so there is never a backlog."""

    def __init__(self) -> None:
        self._jobs: dict[object, Callable[[], None]] = {}
        self._changed = threading.Condition()
        self._closing = False
        # A daemon thread: a hung disk must not keep the process from stopping.
        self._thread = threading.Thread(target=self._run, name="state", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def submit(self, key: object, job: Callable[[], None]) -> None:
        with self._changed:
            self._jobs[key] = job
            self._changed.notify()

    def close(self, timeout_s: float) -> bool:
        """Finish what is waiting. False if the disk did not answer in time."""
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(timeout_s)
        return not self._thread.is_alive()

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._jobs or self._closing)
                if not self._jobs:
                    return
                job = self._jobs.pop(next(iter(self._jobs)))
            job()


def _moved(value: float | None, saved: float | None, step: float) -> bool:
    return value is not None and (saved is None or abs(value - saved) >= step)


class Saver:
    """Keeps one pack's file close to its estimate, within the write budget."""

    def __init__(
        self, pack: str, folder: Store, writer: Writer, faults: Faults, saves_per_day: int, turn: Turn
    ) -> None:
        self._turn = turn
        self._pack = pack
        self._store = folder
        self._writer = writer
        self._faults = faults
        self._budget = Budget(saves_per_day)
        self._saved: Estimate | None = None
        self._saved_s = 0.0
        self._unsaved = False
        self._must_set_aside: set[str] = set()
        self._unwritten: Files = {}
        self._lock = threading.Lock()
        self._over_budget = False
        # The writer's thread sets these.
        self.error: str | None = None
        self._waiting_since_s: float | None = None
        self.outcomes = Counter(dict.fromkeys(SAVE_OUTCOMES, 0))
        self.written_bytes = 0

    def load(self, restore: Callable[[State], None], kind: str = STATE) -> bool:
        """Hand a saved file to `restore`, which raises ValueError if it cannot use it."""
        try:
            state = self._store.read(self._pack, kind)
            if state is not None:
                restore(state)
            return state is not None
        except ValueError as error:
            try:
                kept = f"kept as {self._store.set_aside(self._pack, kind).name}"
            except OSError:
                self._must_set_aside.add(kind)
                kept = "it will be kept aside when the disk allows"
            message = f"{self._store.path(self._pack, kind)} was not used: {error}; {kept}"
            self._faults.set(Fault.STATE_REJECTED, message)
            return False

    def update(self, now_s: float, estimate: Estimate, snapshot: Callable[[], Files]) -> None:
        self._unsaved |= estimate.soc is not None
        if not self._turn.is_now(now_s):
            return
        self._over_budget = False
        if self._is_due(now_s, estimate):
            if self.error is not None or self._budget.take(now_s):  # a failed save has paid already
                self._saved, files = estimate, snapshot()
                self._budget.owe(len(files) - 1)
                self.save(now_s, files)
            else:
                self._over_budget = True
        self._faults.set(Fault.STATE_NOT_SAVED, self._problem())

    def _is_due(self, now_s: float, estimate: Estimate) -> bool:
        if self.error is not None:
            return now_s - self._saved_s >= RETRY_S
        saved = self._saved
        if not self._unsaved or saved is None:
            return self._unsaved
        return (
            estimate.soc is None  # the vehicle went quiet, so the power may go next
            or _moved(estimate.soc, saved.soc, SOC_STEP)
            or _moved(estimate.soh, saved.soh, SOH_STEP)
            or estimate.soh_class != saved.soh_class
            or now_s - self._saved_s >= PERIOD_S
        )

    def _problem(self) -> str | None:
        if self.error is not None:
            return self.error
        if self._over_budget:
            return "the write budget is spent, so saves lag; raise [state] saves_per_day"
        since_s = self._waiting_since_s
        if since_s is not None and time.monotonic() - since_s > SLOW_DISK_S:
            return f"{self._store.folder}: the disk is not answering"
        return None

    def save(self, now_s: float, files: Files) -> None:
        """Save now, whatever the budget."""
        self._saved_s = now_s
        self._unsaved = False
        if self._waiting_since_s is None:
            self._waiting_since_s = time.monotonic()  # the disk keeps real time
        with self._lock:
            self._unwritten |= files
        self._writer.submit(self, self._write)

    def finish(self, now_s: float, snapshot: Callable[[], Files]) -> None:
        if self._unsaved or self.error is not None:
            self.save(now_s, snapshot())

    def _write(self) -> None:
        with self._lock:
            files, self._unwritten = self._unwritten, {}
        kind = STATE
        try:
            # What was learned goes first, so that the state never speaks of a cell that was not saved.
            for kind in (LEARNED, STATE):
                if kind in files:
                    self._write_file(kind, files[kind])
                    del files[kind]
        except (OSError, ValueError, TypeError, FolderInUseError) as error:
            self.error = f"{self._store.path(self._pack, kind)}: {getattr(error, 'strerror', None) or error}"
            self.outcomes["failed"] += 1
            with self._lock:
                self._unwritten = files | self._unwritten
        else:
            self.error = None
        self._waiting_since_s = None

    def _write_file(self, kind: str, state: State | None) -> None:
        content = None if state is None else store.encode(state)
        if kind in self._must_set_aside:
            self._store.open()
            with contextlib.suppress(FileNotFoundError):
                self._store.set_aside(self._pack, kind)
            self._must_set_aside.remove(kind)
        if content is None:
            self._store.path(self._pack, kind).unlink(missing_ok=True)
        else:
            self._store.write(self._pack, content, kind)
            self.outcomes["saved"] += 1
            self.written_bytes += len(content)
