"""From a configuration to a daemon. Nothing here touches a bus."""

import contextlib
import importlib.util
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

from bmsd.bundle import load_bundle
from bmsd.canbus.decoding.decoder import PackDecoder
from bmsd.canbus.libraries import import_python_can
from bmsd.canbus.link.base import Link
from bmsd.canbus.link.clock import Clock
from bmsd.canbus.link.socketcan import SocketLink
from bmsd.canbus.output.plan import Claims, plan_outputs
from bmsd.canbus.output.sender import Sender
from bmsd.canbus.polling.plan import plan_requests
from bmsd.canbus.polling.poller import Pace, Poller
from bmsd.config import Config, PackConfig
from bmsd.config.text import quoted
from bmsd.errors import InputError
from bmsd.service.daemon import Daemon
from bmsd.service.pack import Pack


class _Buses:
    """A link for each channel, opened with the settings of the first pack that names it."""

    def __init__(self, clock: Clock | None) -> None:
        self._clock = clock
        self._known: dict[tuple[str, str], tuple[PackConfig, Claims]] = {}

    def claims(self, pack: PackConfig, channel: str) -> Claims:
        pack = pack.model_copy(update={"channel": channel})
        if (key := (pack.interface, pack.bus_name)) not in self._known:
            link = _live_link(pack, self._clock) if self._clock else Link(pack.bus_name)
            self._known[key] = (pack, Claims(link))
        first, claims = self._known[key]
        if pack.options and pack.options != first.options:
            raise InputError(f"options: differ from those of pack {quoted(first.name)} on the same channel")
        return claims


def assemble(config: Config, clock: Clock | None = None) -> Daemon:
    """Packs on one channel share a link. Without a clock the links lead nowhere, for following a log."""
    decoders: dict[str, PackDecoder] = {}
    buses = _Buses(clock)
    for pack in config.packs:
        with _naming(pack):
            decoders[pack.name] = PackDecoder(pack)
            buses.claims(pack, pack.channel).add_input(pack, decoders[pack.name])
    packs, pollers, paces = [], {}, defaultdict[Link, Pace](Pace)
    for pack in config.packs:
        claims, decoder = buses.claims(pack, pack.channel), decoders[pack.name]
        with _naming(pack):
            bundle = load_bundle(pack.model)
            sender = Sender(plan_outputs(pack, partial(buses.claims, pack)))
            packs.append(Pack(pack, bundle, decoder, claims.link, sender))
            requests = plan_requests(decoder.mapping)
            for request in requests:
                claims.claim_request(pack, *request.identifier)
            if requests and clock:
                pollers[packs[-1]] = Poller(decoder, requests, claims.link, paces[claims.link])
    return Daemon(packs, pollers)


def check(config: Config) -> list[str]:
    """Refuse what `bmsd run` would refuse. Returns a line for each frame that it would send."""
    daemon = assemble(config)
    publisher(daemon, config)
    return [
        f"{pack.name}: sends {output.name} as {output.identifier} "
        f"on {link.channel} every {output.period_s:g} s"
        for pack in daemon.packs.values()
        for output, link in pack.sender.outputs.items()
    ] + [
        f"{pack.name}: asks {request.name} on {pack.link.channel} every {request.config.period_s:g} s"
        for pack in daemon.packs.values()
        for request in plan_requests(pack.decoder.mapping)
    ]


def publisher(daemon: Daemon, config: Config) -> contextlib.AbstractContextManager[object]:
    """Publishes to MQTT once entered, if that is configured."""
    if config.mqtt is None:
        return contextlib.nullcontext()
    if importlib.util.find_spec("paho") is None:
        raise InputError(f'{config.path}: mqtt: needs the mqtt extra: run `pip install ".[mqtt]"`')
    from bmsd.service.mqtt.publisher import Publisher

    try:
        return Publisher(daemon, config.mqtt)
    except InputError as error:
        raise InputError(f"{config.path}: mqtt: {error}") from error


def _live_link(pack: PackConfig, clock: Clock) -> Link:
    if pack.interface == "socketcan":
        return SocketLink(pack.channel, clock)
    import_python_can()
    from bmsd.canbus.link.bus import python_can_link

    return python_can_link(pack, clock)


@contextlib.contextmanager
def _naming(pack: PackConfig) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{pack.place}: {str(error).removeprefix(f'{pack.place}: ')}") from error
