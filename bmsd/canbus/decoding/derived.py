"""A quantity that is made of several signals."""

import math
from collections.abc import Sequence

from bmsd.canbus.decoding.channel import Channel
from bmsd.canbus.decoding.mapping import Derivation
from bmsd.canbus.decoding.tap import Tap


class Combiner:
    """Gives the whole a reading after each frame that has a part, if every part is known."""

    def __init__(self, derivation: Derivation, parts: Sequence[Tap], whole: Tap) -> None:
        self.parts, self._whole, self._derivation = parts, whole, derivation

    def missing(self, time_s: float) -> Tap | None:
        return next((tap for tap in self.parts if not _is_known(tap.channel, tap.refused_s, time_s)), None)

    def update(self, time_s: float) -> str | None:
        if self.missing(time_s):
            self._whole.channel.expire(time_s)
            return None
        values, derivation = [tap.channel.value for tap in self.parts], self._derivation
        if derivation.charge_codes is None:
            value = math.fsum(values) * derivation.scale + derivation.offset
        else:
            value = math.copysign(values[0], -1 if values[1] in derivation.charge_codes else 1)
        return self._whole.accept(time_s, value)


def _is_known(channel: Channel, refused_s: float, time_s: float) -> bool:
    """An earlier reading does not stand in for one that was refused: it would be added to newer ones."""
    return refused_s < channel.read_s and time_s - channel.read_s <= channel.stale_after_s
