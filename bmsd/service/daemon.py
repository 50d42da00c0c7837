"""The loop: each second, read the links, step every pack, and publish."""

import asyncio
import bisect
import math
import time
from collections.abc import Callable, Mapping
from operator import attrgetter

from bmsd.canbus.link.base import Link
from bmsd.canbus.link.clock import Clock
from bmsd.canbus.polling.poller import Poller
from bmsd.service.faults import Fault
from bmsd.service.fit_queue import FitQueue
from bmsd.service.pack import Pack

LATENESS_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 5.0)
_UNHEALTHY_AFTER_S = 5.0
_PACKS_A_SHIFT = 50
_DUE_S = attrgetter("due_s")


class _Shift:
    """Packs that tick together. Shifts are spread over the second, so that none waits long for the others."""

    def __init__(self, packs: list[Pack], phase_s: float) -> None:
        self.packs, self.phase_s = packs, phase_s
        self.links = _links_of(packs)
        self.tick_due_s = self.due_s = -math.inf
        for pack in packs:
            pack.sender.phase_s = phase_s


def _links_of(packs: list[Pack]) -> list[Link]:
    return list(dict.fromkeys(link for pack in packs for link in pack.links))


class Daemon:
    """Is handed the time, so the same steps serve a real clock, a faster one and a log's."""

    def __init__(self, packs: list[Pack], pollers: Mapping[Pack, Poller] | None = None) -> None:
        self._pollers = pollers or {}
        self.packs = {pack.name: pack for pack in packs}
        self.links = _links_of(packs)
        count = math.ceil(len(packs) / _PACKS_A_SHIFT)
        self._shifts = [_Shift(packs[number::count], number / count) for number in range(count)]
        self._fits = FitQueue(packs)
        self.ticks = 0
        self.lateness_counts = [0] * (len(LATENESS_BUCKETS_S) + 1)
        self.lateness_sum_s = 0.0
        self.after_tick: list[Callable[[], None]] = []
        self.mqtt_connected: bool | None = None  # None without MQTT
        self._healthy_until_s = -math.inf
        self._clock: Clock | None = None
        self._ticked = asyncio.Event()

    @property
    def healthy(self) -> bool:
        return time.monotonic() < self._healthy_until_s

    def until_tick_s(self) -> float:
        """Seconds until the next tick is due, or 0 unless it runs in real time."""
        clock = self._clock
        # A sped-up daemon is always about to tick, and its clients would get little turn.
        if clock is None or clock.speed != 1:
            return 0.0
        return min(shift.tick_due_s for shift in self._shifts) - clock.now()

    def step(self, now_s: float, speed: float = 1.0) -> float:
        """Do what is due, and return when the next thing is. After a pause, only the present is published."""
        for shift in self._shifts:
            self._work(shift, now_s, speed)
        return min(shift.due_s for shift in self._shifts)

    def _work(self, shift: _Shift, now_s: float, speed: float) -> None:
        ticking = now_s >= shift.tick_due_s
        for link in shift.links:
            if ticking or link.fault is None:
                link.poll(now_s)
        if ticking:
            shift.tick_due_s = math.floor(now_s - shift.phase_s + 1e-9) + 1 + shift.phase_s
            for pack in shift.packs:
                pack.tick(now_s)
        shift.due_s = min(shift.tick_due_s, *(pack.send(now_s) for pack in shift.packs))
        for pack in shift.packs:
            if poller := self._pollers.get(pack):
                shift.due_s = min(shift.due_s, poller.step(now_s))
                pack.faults.set(Fault.POLLING_HINDERED, poller.hindrance)
        if ticking and shift is self._shifts[-1]:
            self._fits.pass_second()
            self.ticks += 1
            self.beat(speed)

    def beat(self, speed: float = 1.0) -> None:
        """Tell the watchdog and the streams that the loop is alive."""
        self._healthy_until_s = time.monotonic() + _UNHEALTHY_AFTER_S / min(speed, 1.0)
        for callback in self.after_tick:
            callback()
        self._ticked.set()
        self._ticked.clear()

    async def next_tick(self) -> None:
        await self._ticked.wait()

    async def follow_clock(self, clock: Clock, before_step: Callable[[float], None] | None = None) -> None:
        """Step on absolute deadlines until cancelled."""
        loop = asyncio.get_running_loop()
        failed = loop.create_future()
        self._clock = clock
        timer: asyncio.TimerHandle

        # A timer's callback runs one pass of the loop sooner than a sleeping task would.
        def wake() -> None:
            nonlocal timer
            try:
                now_s, shift = clock.now(), min(self._shifts, key=_DUE_S)
                if now_s >= shift.tick_due_s > -math.inf:
                    self._note_lateness((now_s - shift.tick_due_s) / clock.speed)
                if before_step:
                    before_step(now_s)
                self._work(shift, now_s, clock.speed)
            except Exception as error:
                failed.set_exception(error)
            else:
                timer = loop.call_later(
                    max(min(map(_DUE_S, self._shifts)) - clock.now(), 0) / clock.speed, wake
                )

        timer = loop.call_later(0, wake)
        try:
            await failed
        finally:
            timer.cancel()
            for link in self.links:
                link.close()

    def _note_lateness(self, late_s: float) -> None:
        self.lateness_counts[bisect.bisect_left(LATENESS_BUCKETS_S, late_s)] += 1
        self.lateness_sum_s += late_s
