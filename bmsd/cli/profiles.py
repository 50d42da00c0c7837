"""`bmsd profiles`."""

from bmsd.cli.options import show
from bmsd.config import PackConfig
from bmsd.config.profiles import about, profile_names


def command() -> None:
    """List the packs that need no DBC, and what each was tested on."""
    for name in profile_names():
        facts, pack = about(name), PackConfig.model_validate({"name": "main", "profile": name})
        size = f", {pack.series} in series" if pack.series else ""
        show(f"{name}: {facts.packs}")
        show(f"  Model {pack.model}{size}. {facts.remark}".rstrip())
        if facts.recorded:
            show(f"  Checked on a real recording: {facts.recorded}.")
        else:
            show(f"  Checked only against a description: {facts.described}.")
