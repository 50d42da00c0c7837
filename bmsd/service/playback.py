"""The daemon's own loop on a log's clock."""

import asyncio
import heapq
import math
import time
from collections.abc import Iterable, Iterator, Mapping

from bmsd.canbus.frame import Frame
from bmsd.service.daemon import Daemon

_YIELD_EVERY_S = 0.002
_LONGEST_SILENCE_S = 1000  # past any stale_after_s; the rest of a longer one is skipped


def _tagged(name: str, frames: Iterable[Frame]) -> Iterator[tuple[str, Frame]]:
    return ((name, frame) for frame in frames)


async def follow_log(
    daemon: Daemon, frames: Mapping[str, Iterable[Frame]], speed: float | None = None
) -> None:
    """Give each pack its frames, and tick at each of the log's seconds, at `speed` or flat out."""
    merged = heapq.merge(*(_tagged(*item) for item in frames.items()), key=lambda item: item[1].time_s)
    second: int | None = None
    due_s = yielded_s = time.monotonic()

    async def tick(second: int) -> None:
        nonlocal due_s, yielded_s
        now_s = time.monotonic()
        due_s = due_s + 1 / speed if speed else now_s
        if due_s > now_s or now_s - yielded_s > _YIELD_EVERY_S:
            await asyncio.sleep(due_s - now_s)
            yielded_s = time.monotonic()
        daemon.step(second, speed or 1.0)

    for name, frame in merged:
        last = math.floor(frame.time_s)
        if second is None:
            second = last
        elif last > second:
            for passed in range(second + 1, min(last, second + _LONGEST_SILENCE_S) + 1):
                await tick(passed)
            second = last
        daemon.packs[name].decoder.take(frame)
    if second is not None:
        await tick(second + 1)


async def stay(daemon: Daemon) -> None:
    """Hold the last second, for HTTP clients to look at."""
    while True:
        daemon.beat()
        await asyncio.sleep(1)
