"""The two ways of `bmsd run`: on a bus, and on a log."""

import asyncio
import itertools
import json
from collections.abc import Iterator
from pathlib import Path

from bmsd.canbus.frame import Frame
from bmsd.canbus.libraries import import_python_can
from bmsd.canbus.link.clock import Clock
from bmsd.config import Config, PackConfig
from bmsd.config.text import quoted
from bmsd.errors import InputError
from bmsd.service import playback, runner
from bmsd.service.assembly import assemble, publisher
from bmsd.service.view import describe


def run_live(config: Config, port: int | None, speed: float) -> None:
    if speed != 1:
        _refuse_real_buses(config)
    clock = Clock(speed)
    daemon = assemble(config, clock)
    mqtt = publisher(daemon, config)
    with runner.saved_state(daemon, config.state), runner.listen(config, port) as listener, mqtt:
        asyncio.run(runner.serve(daemon, config, listener, lambda: daemon.follow_clock(clock)))


def _refuse_real_buses(config: Config) -> None:
    import_python_can()
    from bmsd.canbus.link.player import is_virtual

    for pack in config.packs:
        for channel in (pack.channel, *(output.channel for output in pack.output if output.channel)):
            if not is_virtual(pack.model_copy(update={"channel": channel})):
                raise InputError(
                    f"{pack.place}: --speed needs vcan or a virtual bus, and {quoted(channel)} is neither"
                )


def run_log(config: Config, port: int | None, log: Path, speed: float | None, stay: bool) -> None:
    daemon = assemble(config)
    frames = {pack.name: _frames(log, pack) for pack in config.packs}

    async def follow() -> None:
        await playback.follow_log(daemon, frames, speed)
        print(json.dumps([describe(pack) for pack in daemon.packs.values()], indent=2), flush=True)
        if stay:
            await playback.stay(daemon)

    # Unless somebody means to watch, leave the configured port to the live daemon.
    watched = stay or speed is not None or port is not None
    with runner.listen(config, port if watched else 0) as listener:
        asyncio.run(runner.serve(daemon, config, listener, follow))


def _frames(log: Path, pack: PackConfig) -> Iterator[Frame]:
    """Reads the first frame at once, so that a bad log is refused before anything starts."""
    from bmsd import logs

    frames = logs.frames(log, pack)
    if (first := next(frames, None)) is None:
        raise InputError(f"{log}: has no frame that pack {quoted(pack.name)} maps")
    return itertools.chain([first], frames)
