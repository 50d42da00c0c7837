"""The units that DBCs and tables are known to use."""

import re
import unicodedata

Conversion = tuple[float, float]  # value * scale + offset is in our unit


def _spelt(*groups: tuple[str, float, float]) -> dict[str, Conversion]:
    return {word: (scale, offset) for words, scale, offset in groups for word in words.split()}


_FRACTION = _spelt(("% pct percent percentage", 0.01, 0), ("1 - ratio fraction", 1, 0))
_UNITS = {
    "time": _spelt(
        ("s sec secs second seconds", 1, 0),
        ("ms msec millis millisecond milliseconds", 1e-3, 0),
        ("us μs microsecond microseconds", 1e-6, 0),
        ("ns nanosecond nanoseconds", 1e-9, 0),
        ("min mins minute minutes", 60, 0),
        ("h hr hrs hour hours", 3600, 0),
        ("d day days", 86400, 0),
    ),
    "current": _spelt(
        ("a adc amp amps ampere amperes", 1, 0),
        ("ma milliamp milliamps milliampere milliamperes", 1e-3, 0),
        ("ua μa", 1e-6, 0),
        ("ka", 1e3, 0),
    ),
    "voltage": _spelt(("v vdc volt volts", 1, 0), ("mv millivolt millivolts", 1e-3, 0), ("kv", 1e3, 0)),
    "temperature": _spelt(
        ("c oc celsius celcius centigrade", 1, 0),
        ("k kelvin", 1, -273.15),
        ("f fahrenheit", 5 / 9, -160 / 9),
    ),
    "speed": _spelt(("km/h kmh kph km/hr kmph", 1, 0), ("m/s mps", 3.6, 0), ("mph", 1.609344, 0)),
    "capacity": _spelt(("ah", 1, 0), ("mah", 1e-3, 0)),
    "fraction": _FRACTION,
}


def conversion(quantity: str, unit: str) -> Conversion | None:
    """How to get from `unit` to s, A, V, °C, km/h, Ah or a fraction. None if it is not a unit of that."""
    # This drops a degree sign, and whatever another code page has made of one.
    word = re.sub(r"[^!-~μ]|_|deg(rees?)?", "", unicodedata.normalize("NFKC", unit).lower())
    return _UNITS[quantity].get(word)


def quantity_of(unit: str) -> str | None:
    return next((quantity for quantity in _UNITS if conversion(quantity, unit)), None)
