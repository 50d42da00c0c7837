"""Vector's BLF and ASAM's MF4, through python-can."""

import importlib.util
import shutil
import tempfile
from collections.abc import Iterator
from typing import Any

from bmsd.canbus.frame import Frame, Kind
from bmsd.config.text import printable
from bmsd.errors import InputError
from bmsd.logs.source import Source


def binary_format(head: bytes) -> str | None:
    if head.startswith(b"LOGG"):
        return "BLF"
    return "MF4" if head.startswith((b"MDF     ", b"UnFinMF ")) else None


def binary_frames(source: Source, name: str) -> Iterator[Frame]:
    if name == "MF4" and not importlib.util.find_spec("asammdf"):
        raise InputError(f"{source.path}: reading the MF4 format needs an extra: pip install '.[mf4]'")
    import can

    # The readers seek, and asammdf mends an unfinished file in place, so they get a copy.
    with tempfile.TemporaryFile() as copy:
        frames = 0
        try:
            copy.write(source.head)
            shutil.copyfileobj(source.stream, copy)
            size = copy.tell()
            copy.seek(0)
            reader: Any = can.BLFReader(copy) if name == "BLF" else can.MF4Reader(copy)
            source.truncated = name == "BLF" and size < reader.file_size
            for message in reader:
                frames += 1
                kind = Kind.ERROR if message.is_error_frame else Kind(bool(message.is_remote_frame))
                # python-can counts BLF's channels from 0, where the file and Vector's tools count from 1.
                bus = str((message.channel or 0) + (name == "BLF"))
                can_id, is_extended = int(message.arbitration_id), bool(message.is_extended_id)
                yield Frame(
                    float(message.timestamp),
                    can_id,
                    is_extended,
                    bytes(message.data),
                    kind,
                    message.is_fd,
                    bus,
                )
        except Exception as error:  # on damaged input these readers raise whatever their parsing hits
            if not (source.truncated and frames):
                cause = printable(str(error))[:200] or type(error).__name__
                raise InputError(f"{source.path}: damaged {name} after {frames} frames: {cause}") from error
