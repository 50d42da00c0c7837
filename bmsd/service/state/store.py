"""The state folder: checksummed files for each pack, replaced atomically. Every call here blocks."""

import fcntl
import hashlib
import itertools
import json
import os
from pathlib import Path
from typing import Any

from bmsd.errors import InputError

VERSION = 8
STATE, LEARNED = "json", "learned"  # a pack's two files, by their suffix
_LARGEST_BYTES = 4 << 20


def _canonical(state: object) -> tuple[str, str]:
    """The text, and its checksum."""
    text = json.dumps(state, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return text, hashlib.sha256(text.encode()).hexdigest()


def encode(state: dict[str, Any]) -> bytes:
    """The file's content. ValueError if the state holds NaN, which must never replace a good file."""
    text, checksum = _canonical(state)
    return f'{{"version": {VERSION}, "sha256": "{checksum}", "state": {text}}}\n'.encode()


def decode(content: bytes) -> dict[str, Any]:
    """The state in a file's content. ValueError, with the cause, if it cannot be trusted."""
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError("it is not JSON") from error
    if not isinstance(document, dict) or not isinstance(document.get("version"), int):
        raise ValueError("it has no version")
    if not 1 <= document["version"] <= VERSION:
        raise ValueError(f"it is version {document['version']}, and this bmsd reads up to version {VERSION}")
    state = document.get("state")
    if not isinstance(state, dict) or document.get("sha256") != _canonical(state)[1]:
        raise ValueError("its checksum is wrong")
    return state


class FolderInUseError(InputError):
    """Another daemon holds the state folder."""


class Store:
    """Holds the folder against other daemons. One that cannot be had yet is tried again at each write."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._descriptor: int | None = None

    def open(self) -> int:
        if self._descriptor is not None and not self._still_there(self._descriptor):
            self.close()
        if self._descriptor is None:
            self.folder.mkdir(parents=True, exist_ok=True)
            # Locking the folder itself works on a read-only disk, and leaves nothing behind.
            descriptor = os.open(self.folder, os.O_RDONLY | os.O_DIRECTORY)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                os.close(descriptor)
                if isinstance(error, BlockingIOError):
                    raise FolderInUseError(
                        f"{self.folder}: another bmsd is using this state folder; "
                        "stop it, or give each its own [state] directory"
                    ) from error
                raise
            self._descriptor = descriptor
        return self._descriptor

    def _still_there(self, descriptor: int) -> bool:
        return self.folder.exists() and os.path.samestat(os.fstat(descriptor), self.folder.stat())

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def path(self, pack: str, kind: str = STATE) -> Path:
        # The configuration allows only names that are safe here, but 64 characters can be 256 bytes.
        stem = pack if len(pack.encode()) <= 200 else hashlib.sha256(pack.encode()).hexdigest()
        return self.folder / f"{stem}.{kind}"

    def read(self, pack: str, kind: str = STATE) -> dict[str, Any] | None:
        """The pack's state, or None if it has none. ValueError if the file cannot be read or trusted."""
        try:
            with self.path(pack, kind).open("rb") as file:
                return decode(file.read(_LARGEST_BYTES))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise ValueError(error.strerror) from error

    def set_aside(self, pack: str, kind: str = STATE) -> Path:
        """Move the pack's file to a name that nothing will overwrite."""
        path = self.path(pack, kind)
        names = (path.with_name(f"{path.name}.rejected-{number}") for number in itertools.count(1))
        return path.rename(next(name for name in names if not name.exists()))

    def write(self, pack: str, content: bytes, kind: str = STATE) -> None:
        """After a power cut at any moment, the file holds either the old content or the new."""
        folder = self.open()
        path = self.path(pack, kind)
        temporary = path.with_suffix(".tmp")
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
        os.fsync(folder)
