"""A first configuration, from a DBC, a recording or both."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from bmsd.canbus.database.candidates import Candidate
from bmsd.canbus.database.model import Message
from bmsd.canbus.decoding.mapping import ROLES
from bmsd.config import PackConfig
from bmsd.config.profiles import about
from bmsd.config.text import printable
from bmsd.config.units import conversion
from bmsd.logs.canlog.survey import Seen

_ROLES = ("current", "voltage", "temperature", "reference_soc")
_PACK = """\
# Guessed by `bmsd signals`. Check every line, then run `bmsd check --config FILE --log LOG`.
[[pack]]
name = "main"
model = "nmc"        # nmc, lfp, nimh, or the folder of a model that you trained
# capacity_ah = 100  # set this: the capacity when new
# series = 96        # set this: the cells in series
# cathode = "LMO"    # on nmc, if you know it: high-nickel, mid-nickel, LMO or LCO
interface = "socketcan"
channel = "can0"
dbc = {dbc}

[pack.signals]
# Current is positive on discharge. For the other sign: {{ name = "...", scale = -1 }}
"""


def rank(candidates: Sequence[Candidate], seen: Mapping[Candidate, Seen]) -> dict[str, list[Candidate]]:
    """For each role, the likeliest first. One that the log shows with possible values beats any other."""

    lesser = _lesser_batteries(candidates, seen)

    def merit(candidate: Candidate) -> tuple[bool, bool, int, float]:
        record = seen.get(candidate, Seen())
        scale, offset = _conversion(candidate, record)
        low, high = (-40, 70) if candidate.role == "temperature" else ROLES[candidate.role].possible
        possible = record.has_values and low <= record.high * scale + offset <= high
        # A SOC that is 0 throughout is a field that this pack does not fill.
        possible &= candidate.role != "reference_soc" or record.high > 0
        return possible, candidate.message not in lesser, candidate.score, record.rate_hz or 0

    return {
        role: sorted((c for c in candidates if c.role == role), key=merit, reverse=True) for role in _ROLES
    }


def _lesser_batteries(candidates: Sequence[Candidate], seen: Mapping[Candidate, Seen]) -> set[Message]:
    """The messages of a 12 V or 24 V battery, where there is also one of a far higher voltage."""
    levels_v: dict[Message, float] = {}
    for candidate in (c for c in candidates if c.role == "voltage"):
        record, signal = seen.get(candidate, Seen()), candidate.signal
        # Without a log, all that is known is how high a signal can go.
        high = record.high if seen else signal.to_value(signal.bits.mask >> signal.is_signed)
        level_v = high * _conversion(candidate, record)[0]
        if level_v <= ROLES["voltage"].possible[1] or not seen:
            levels_v[candidate.message] = max(level_v, levels_v.get(candidate.message, 0))
    has_current = {c.message for c in candidates if c.role == "current" and c.score > 0}
    highest_v = max((level_v for message, level_v in levels_v.items() if message in has_current), default=0)
    return {message for message, level_v in levels_v.items() if 9 < level_v < min(33, 0.7 * highest_v)}


def _conversion(candidate: Candidate, record: Seen) -> tuple[float, float]:
    signal = candidate.signal
    if candidate.role != "reference_soc":
        return conversion(ROLES[candidate.role].quantity, signal.unit) or (1, 0)
    # The unit of a SOC is often missing or wrong, and its size says more.
    top = record.high if record.has_values else signal.to_value(signal.bits.mask >> signal.is_signed)
    return 0.001 if 110 < top <= 1023 and signal.bits.length == 10 else 0.01, 0


def starter_text(
    dbc: Path,
    target: Path,
    ranked: Mapping[str, list[Candidate]],
    seen: Mapping[Candidate, Seen],
    reverse: bool,
) -> str:
    lines = []
    for role, candidates in ranked.items():
        if not candidates:
            lines.append(
                f'{"" if role in _ROLES[:2] else "# "}{role} = "Message.Signal"  # no candidate was found'
            )
            continue
        best, others = candidates[0], ", ".join(c.name for c in candidates[1:4])
        scale = _conversion(best, seen.get(best, Seen()))[0]
        value = _string(best.name)
        if role == "reference_soc" or (role == "current" and reverse):
            value = f"{{ name = {value}, scale = {-scale if role == 'current' else scale:g} }}"
        lines.append(f"{role} = {value}" + printable(f"  # or {others}" if others else ""))
    folder, path = target.absolute().parent.resolve(), dbc.resolve()
    place = os.path.relpath(path, folder) if path.is_relative_to(folder) else str(path)
    return _PACK.format(dbc=_string(place)) + "\n".join(lines) + "\n"


def profile_starter_text(profile: str, bus: str) -> str:
    pack, facts = PackConfig.model_validate({"name": "main", "profile": profile}), about(profile)
    lines = [
        f"# {facts.packs}. {facts.remark}".rstrip(),
        '[[pack]]\nname = "main"',
        f'profile = "{profile}"',
        "# capacity_ah = 100  # set this: the capacity when new",
        *["# series = 96        # set this: the cells in series"] * (not pack.series),
        f"channel = {_string(bus if re.fullmatch(r'(v|sl)?can[0-9]+', bus) else 'can0')}",
        *["# poll = true        # lets bmsd send read requests to the pack"] * bool(pack.request),
    ]
    return "\n".join(lines) + "\n"


def _string(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
