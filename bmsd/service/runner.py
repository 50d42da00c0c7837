"""The process around the loop: state folder, HTTP, systemd and signals."""

import asyncio
import contextlib
import faulthandler
import gc
import logging
import signal
import socket
import sys
from collections.abc import Callable, Coroutine, Iterator

from bmsd import __version__
from bmsd.config import Config
from bmsd.config.service import StateConfig
from bmsd.errors import InputError
from bmsd.service.daemon import Daemon
from bmsd.service.state.saving import Saver, Turn, Writer
from bmsd.service.state.store import Store
from bmsd.service.systemd.notify import Notifier
from bmsd.service.web import server
from bmsd.service.web.api import create_app

log = logging.getLogger(__name__)

_LAST_SAVE_S = 5.0

Drive = Callable[[], Coroutine[None, None, None]]


@contextlib.contextmanager
def saved_state(daemon: Daemon, config: StateConfig) -> Iterator[None]:
    """Resume every pack on the way in, and save it on the way out."""
    store, writer = Store(config.folder()), Writer()
    with contextlib.suppress(OSError):  # each save tries again, and reports it
        store.open()
    for number, pack in enumerate(daemon.packs.values()):
        turn = Turn.of(number, len(daemon.packs))
        pack.keep_state(Saver(pack.name, store, writer, pack.faults, config.saves_per_day, turn))
    writer.start()
    try:
        yield
    finally:
        for pack in daemon.packs.values():
            pack.finish()
        if writer.close(_LAST_SAVE_S):
            store.close()
        else:
            log.error("%s: the disk did not answer, so the last state is not saved", store.folder)
        for error in {pack.saver.error for pack in daemon.packs.values() if pack.saver and pack.saver.error}:
            log.error("the last state is not saved: %s", error)


def listen(config: Config, port: int | None) -> socket.socket:
    """Take the HTTP port; `port` overrides the configuration's."""
    http = config.http if port is None else config.http.model_copy(update={"port": port})
    try:
        return server.listen(http)
    except (OSError, UnicodeError) as error:
        place = f"{config.path}: http" if port is None else "--port"
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{place}: cannot listen on {http.host!r}, port {http.port}: {cause}") from error


async def serve(daemon: Daemon, config: Config, listener: socket.socket, drive: Drive) -> None:
    """Serve HTTP beside `drive`, until that ends or a signal asks to stop."""
    loop = asyncio.get_running_loop()
    notifier = Notifier()
    daemon.after_tick.append(lambda: notifier.send("WATCHDOG=1"))
    # FastAPI would import all of it, only to check that no model is of it.
    sys.modules.setdefault("pydantic.v1", None)  # type: ignore[arg-type]
    http = server.Server(create_app(daemon, config.http))
    faulthandler.enable(2)  # the watchdog's abort then shows where the tick hung
    # Without this, each full collection walks every imported module and makes a tick late.
    gc.freeze()

    driving = asyncio.create_task(drive())
    serving = asyncio.create_task(http.serve([listener]))
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, driving.cancel)
    log.info("bmsd %s is serving %s", __version__, server.url_of(listener))
    notifier.send("READY=1")
    try:
        await asyncio.wait((driving, serving), return_when=asyncio.FIRST_COMPLETED)
    finally:
        notifier.send("STOPPING=1")
        notifier.close()
        driving.cancel()
        http.stop()
        await serving
        with contextlib.suppress(asyncio.CancelledError):
            await driving
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.remove_signal_handler(number)
            signal.signal(number, signal.SIG_IGN)  # a second Ctrl-C must not cut the last save short
