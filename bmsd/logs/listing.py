"""The logs that a command line names."""

from pathlib import Path

from bmsd.errors import InputError

# What lies beside logs and is not one.
_NOT_LOGS = {".arxml", ".dbc", ".kcd", ".sym", ".html", ".json", ".md", ".png", ".toml"}


def expand(paths: list[Path]) -> list[Path]:
    """The paths, with each folder replaced by the logs in and below it, in name order."""
    found: list[Path] = []
    for path in paths:
        if not path.is_dir():
            found.append(path)
            continue
        inside = [
            file
            for file in sorted(path.rglob("*"))
            if file.is_file()
            and file.suffix.lower() not in _NOT_LOGS
            and not any(part.startswith(".") for part in file.relative_to(path).parts)
        ]
        if not inside:
            raise InputError(f"{path}: this folder holds no logs")
        found += inside
    return list(dict.fromkeys(found))
