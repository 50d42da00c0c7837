"""Guessing from names and units which signals of a DBC describe the battery."""

import re
from dataclasses import dataclass

from bmsd.canbus.database.model import Database, Message
from bmsd.canbus.database.signal import Signal
from bmsd.config.units import conversion, quantity_of

# For each role: its quantity, and the words that name it.
_ROLES = {
    "reference_soc": ("fraction", r"\bsoc|state of charge"),
    "current": ("current", r"\bcurr(ent)?\b|\bamps?\b|\bstrom|\bi ?batt?\b"),
    "voltage": ("voltage", r"\bvolt|spannung|\b[uv] ?batt?\b"),
    "temperature": ("temperature", r"\btemp|\bt ?batt?\b"),
}
_BATTERY = re.compile(r"\b(hv ?)?(bat|pack|bms|becm|bmu|lbc?\b|ivt|r?ess\b|akku|accu|sme\b)|\bhv|\bcell")
_WHOLE_PACK = re.compile(r"\b(pack|total|inst|actual|avg|ave|average|mean|result|smooth)")
_NOT_A_MEASUREMENT = re.compile(
    r"\b(lim|req|rq|target|set|cmd|command|allow|avail|permit|thresh|err|fault|warn|alarm|flag|stat(us)?\b|offset"
    r"|count|time|resp|config|dcl|ccl|open|nominal|rated|diff|delta|integrated|hist)"
)
_SOMETHING_ELSE = re.compile(
    r"\b(12 ?v|lv|aux|sli|motor|inv|dc ?dc|ac|phase|charger|chg|obc|evse|heater|ptc|cabin|amb|outside"
    r"|interior|cool|inlet|outlet|fan|pump|supply|iso|link|pcb|board|shunt)"
)
_LOW_VOLTAGE = re.compile(r"\b(12 ?v|24 ?v|lv|low volt|aux|sli|starter|start bat|lead|ibs\b|ebs\b|bordnetz)")
_TRACTION = re.compile(r"\b(hv|high volt|traction|drive bat|main bat|house)")
_PART = re.compile(r"\b(cell|brick|module|block|max|min|high|low|(dis)?charge)")


@dataclass(frozen=True, eq=False)
class Candidate:
    role: str
    score: int  # higher is likelier
    message: Message
    signal: Signal

    @property
    def name(self) -> str:
        return f"{self.message.name}.{self.signal.name}"

    @property
    def is_likely(self) -> bool:
        return self.score >= 3


def find_candidates(dbc: Database) -> list[Candidate]:
    return [found for pair in dbc.all_signals() if (found := _candidate(*pair))]


def words_of(name: str) -> str:
    """A name in lower case, with spaces between its words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z\d])|(?<=[A-Z])(?=[A-Z][a-z])|[\W_]+", " ", name[:200])
    return spaced.lower().replace("so c", "soc")


def _candidate(message: Message, signal: Signal) -> Candidate | None:
    if message.fault or signal.fault or signal.bits.length < 6 or signal.is_multiplexer:
        return None
    own, owner = words_of(signal.name), words_of(message.name)
    unit_says = None if signal.unit in ("-", "1") else quantity_of(signal.unit)
    for role, (quantity, pattern) in _ROLES.items():
        named, has_unit = bool(re.search(pattern, own)), bool(unit_says and conversion(quantity, signal.unit))
        if (named and not unit_says and not signal.unit.lower().endswith("h")) or (
            has_unit and (named or quantity != "fraction")
        ):
            score = named + has_unit + 2 * bool(_BATTERY.search(own)) + bool(_BATTERY.search(owner))
            score += bool(_WHOLE_PACK.search(own)) + 2 * (role == "reference_soc")
            score -= 3 * bool(_SOMETHING_ELSE.search(own)) + 2 * bool(_NOT_A_MEASUREMENT.search(own))
            score -= bool(_NOT_A_MEASUREMENT.search(owner) or _SOMETHING_ELSE.search(owner))
            score -= bool(_PART.search(own)) * (1 if role == "temperature" else 2)
            score += bool(_TRACTION.search(owner)) - 3 * bool(_LOW_VOLTAGE.search(f"{owner} {own}"))
            return Candidate(role, score, message, signal)
    return None
