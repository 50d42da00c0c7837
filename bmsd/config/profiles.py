"""The shipped profiles. Each is a TOML file of a pack's keys, beside its DBC."""

import tomllib
from functools import cache
from typing import Any

from bmsd.config.base import Number, Section
from bmsd.config.text import quoted, suggestion
from bmsd.resources import DBC_PATH

PROFILES_DIRECTORY = DBC_PATH.parent / "profiles"
_OF_THE_DBC = ("signals", "protection", "transport", "request")
_TEMPERATURES = {"temperature", "constant_temperature_c"}


class About(Section):
    packs: str
    recorded: str = ""  # the real recordings that it was checked on
    described: str = ""  # or the description that it was only checked against
    voltage_v: tuple[Number, Number]  # of such a pack, to recognise it by
    remark: str = ""


def profile_names() -> list[str]:
    return sorted(path.stem for path in PROFILES_DIRECTORY.glob("*.toml"))


def about(name: str) -> About:
    return About.model_validate(_document(name)["about"])


@cache
def _document(name: str) -> dict[str, Any]:
    return tomllib.loads((PROFILES_DIRECTORY / f"{name}.toml").read_text("utf-8"))


def with_profile(pack: dict[str, Any]) -> dict[str, Any]:
    """A pack's table filled in from its profile. The pack's own keys win, and each role is a key."""
    name, names = pack["profile"], profile_names()
    if name not in names:
        hint = suggestion(str(name), names) or f"; the profiles are {', '.join(names)}"
        raise ValueError(f"profile: there is no {quoted(str(name))}{hint}")
    keys = {key: value for key, value in _document(name).items() if key != "about"}
    if "dbc" in pack and "signals" in pack:
        # The profile's names mean nothing in another database.
        return {key: value for key, value in keys.items() if key not in _OF_THE_DBC} | pack
    merged = {"dbc": PROFILES_DIRECTORY / f"{name}.dbc"} | keys | pack
    for key in _OF_THE_DBC:
        if isinstance(own := pack.get(key), dict) and isinstance(keys.get(key), dict):
            replaced = _TEMPERATURES if _TEMPERATURES & own.keys() else set()
            merged[key] = {role: value for role, value in keys[key].items() if role not in replaced} | own
    return merged
