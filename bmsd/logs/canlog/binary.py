"""Binary logs: pcap, and through python-can Vector's BLF, ASAM's MF4 and its own SQLite."""

import importlib.util
import shutil
import tempfile
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from bmsd.canbus.frame import Frame, Kind
from bmsd.canbus.libraries import enable_mf4, import_python_can
from bmsd.config.text import printable
from bmsd.errors import InputError
from bmsd.logs.canlog.pcap import PCAP_MAGICS, pcap_frames
from bmsd.logs.source import Source

if TYPE_CHECKING:
    import can

_MAGICS = {
    "BLF": (b"LOGG",),
    "MF4": (b"MDF     ", b"UnFinMF "),
    "SQLite": (b"SQLite format 3",),
    "pcap": PCAP_MAGICS,
}


def binary_format(head: bytes) -> str | None:
    return next((name for name, magics in _MAGICS.items() if head.startswith(magics)), None)


def _frame_of(message: "can.Message", bus: str) -> Frame:
    kind = Kind.ERROR if message.is_error_frame else Kind(bool(message.is_remote_frame))
    can_id, is_extended = int(message.arbitration_id), bool(message.is_extended_id)
    return Frame(float(message.timestamp), can_id, is_extended, bytes(message.data), kind, message.is_fd, bus)


def binary_frames(source: Source, name: str) -> Iterator[Frame]:
    return pcap_frames(source) if name == "pcap" else _python_can_frames(source, name)


def _python_can_frames(source: Source, name: str) -> Iterator[Frame]:
    if name == "MF4" and not importlib.util.find_spec("asammdf"):
        raise InputError(f"{source.path}: reading the MF4 format needs an extra: pip install '.[mf4]'")
    import_python_can()
    import can

    if name == "MF4":
        enable_mf4()
    # The readers seek, and asammdf mends an unfinished file in place, so they get a copy.
    with tempfile.NamedTemporaryFile() as copy:
        frames = 0
        try:
            copy.write(source.head)
            shutil.copyfileobj(source.stream, copy)
            size = copy.tell()
            copy.seek(0)
            readers: dict[str, Any] = {"BLF": can.BLFReader, "MF4": can.MF4Reader, "SQLite": can.SqliteReader}
            reader = readers[name](copy.name if name == "SQLite" else copy.file)
            source.truncated = name == "BLF" and size < reader.file_size
            for message in reader:
                frames += 1
                # python-can counts BLF's channels from 0, where the file and Vector's tools count from 1.
                yield _frame_of(message, str((message.channel or 0) + (name == "BLF")))
        except Exception as error:  # on damaged input these readers raise whatever their parsing hits
            if not (source.truncated and frames):
                cause = printable(str(error))[:200] or type(error).__name__
                raise InputError(f"{source.path}: damaged {name} after {frames} frames: {cause}") from error
