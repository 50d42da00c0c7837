"""Signals that say which way a current flows."""

import re

from bmsd.canbus.database.candidates import find_candidates, words_of
from bmsd.canbus.database.model import Database, Message
from bmsd.canbus.database.signal import Signal

_DISCHARGE = re.compile(r"dis ?ch|\bd ?s?ch?g|entlad")
_CHARGE = re.compile(r"charg|\bchg|\blad|regen")
_NEGATED = re.compile(r"\b(no|not|non|kein|nicht)\b")
_BOUND = re.compile(r"\b(max|min|lim|req|target|allow|set)")
_NAME = re.compile(r"\b(dir|direction|sign|polarity|richtung|vorzeichen)\b|\b(is )?(dis ?)?charging$")


def charge_codes(signal: Signal) -> tuple[int, ...]:
    """The raw codes that the value table calls a charge."""
    labels = {raw: words_of(label) for raw, label in signal.choices.items()}
    return tuple(
        raw
        for raw, label in labels.items()
        if _CHARGE.search(label) and not (_DISCHARGE.search(label) or _NEGATED.search(label))
    )


def direction_signals(database: Database, beside: Message) -> list[tuple[Message, Signal]]:
    """The likely ones, those of the current's own message first."""

    def is_likely(message: Message, signal: Signal) -> bool:
        if signal.fault or signal.bits.length > 8:
            return False
        name = words_of(signal.name)
        has_both = charge_codes(signal) and any(
            _DISCHARGE.search(words_of(c)) for c in signal.choices.values()
        )
        return bool(has_both or (_NAME.search(name) and (message is beside or "curr" in name)))

    return sorted(
        (pair for pair in database.all_signals() if is_likely(*pair)), key=lambda p: p[0] is not beside
    )


def charge_currents(database: Database) -> list[tuple[Message, Signal]]:
    """The measured currents that count only a charge."""
    currents = (c for c in find_candidates(database) if c.role == "current")
    names = ((c, words_of(c.signal.name)) for c in currents)
    return [
        (c.message, c.signal)
        for c, name in names
        if _CHARGE.search(name) and not (_DISCHARGE.search(name) or _BOUND.search(name))
    ]
