"""Writing a bundle's folder so that a failed run leaves the old one whole."""

import hashlib
import json
import re
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

from bmsd import __version__
from bmsd.bundle.manifest import FILE_NAME, Manifest
from bmsd.errors import InputError
from bmsd.estimation.model import Cell
from bmsd.training.types import Part


def check_target(folder: Path) -> None:
    """Refuse, before the work is done, a place that cannot be written or that holds more than a bundle."""
    try:
        if folder.exists():
            names = {path.name for path in folder.iterdir()}
            if foreign := sorted(names - _bundle_files(folder)):
                raise InputError(
                    f"{folder}: holds {foreign[0]}, which is no part of a bundle; choose another output"
                )
        folder.resolve().parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder.resolve().parent).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from error


def write_bundle(
    folder: Path, cell: Cell, parts: Mapping[str, Part], *, logs: list[str], credit: str, simulated: bool
) -> None:
    folder = folder.resolve()
    files = {name: content for part in parts.values() for name, content in part.files.items()}
    manifest = Manifest(
        name=folder.name,
        made_by=f"bmsd {__version__}",
        simulated=simulated,
        credit=credit,
        logs=logs,
        cell=cell,
        parts={name: part.parameters for name, part in parts.items()},
        checksums={name: hashlib.sha256(content).hexdigest() for name, content in files.items()},
    )
    text = json.dumps(manifest.model_dump(), indent=1, ensure_ascii=False)
    # A list of numbers goes on one line.
    text = re.sub(r"\[\n[-+\d.e,\s]+\]", lambda numbers: json.dumps(json.loads(numbers[0])), text)
    check_target(folder)
    try:
        with tempfile.TemporaryDirectory(dir=folder.parent, prefix=".bmsd-") as scratch:
            new = Path(scratch, "new")
            new.mkdir()
            for name, content in {**files, FILE_NAME: f"{text}\n".encode()}.items():
                (new / name).write_bytes(content)
            if folder.exists():
                folder.rename(Path(scratch, "old"))
            shutil.move(new, folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from error


def _bundle_files(folder: Path) -> set[str]:
    try:
        return {FILE_NAME, *Manifest.model_validate_json((folder / FILE_NAME).read_bytes()).checksums}
    except (OSError, ValueError):
        return set()
