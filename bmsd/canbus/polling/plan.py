"""A pack's requests, checked against its database."""

from bmsd.canbus.decoding.mapping import Mapping
from bmsd.canbus.polling.exchange import Request
from bmsd.config.text import quoted
from bmsd.errors import InputError


def plan_requests(mapping: Mapping) -> list[Request]:
    """None unless polling is on."""
    pack, requests = mapping.pack, []
    for config, reply in zip(pack.request, mapping.replies, strict=True) if pack.poll else ():
        mapped = next((m for m in mapping.messages if m.message.identifier == reply.identifier), None)
        if mapped is None:
            raise InputError(f"request: no signal of {quoted(config.reply)} is mapped")
        requests.append(Request(config, reply, mapped.filter))
        others = [r.config for r in requests[:-1] if r.reply.identifier == reply.identifier]
        if any(bool(other.read) != bool(config.read) for other in others) or (
            config.frame is not None and mapped.transport == "isotp"
        ):
            raise InputError(f"request: {quoted(config.reply)} is a diagnostic reply; ask for it with read")
        if any(o.read != config.read for o in others) and not all(s.conditions for s in mapped.signals):
            cause = (
                "answers several requests, so its signals need a multiplexer or `where` to tell them apart"
            )
            raise InputError(f"request: {quoted(config.reply)} {cause}")
    return requests
