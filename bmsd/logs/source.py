"""A user's file as a stream: compressed or not, in any encoding, and read only once, so that pipes work."""

import bz2
import gzip
import io
import lzma
import os
import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np

from bmsd.config.text import text_decoder, unix_lines
from bmsd.errors import InputError

BLOCK_BYTES = 1 << 17  # what is made of a block then stays in the processor's cache
_HEAD_BLOCKS = 4
MAX_LINE_CHARACTERS = 1 << 20
_HEAD_CHARACTERS = 1 << 17
_PACKINGS = {"gzip": (rb"\x1f\x8b", gzip), "xz": (rb"\xfd7zXZ", lzma), "bzip2": (rb"BZh\d1AY", bz2)}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OTHER_FILES = {
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    b"PAR1": "a Parquet file; save it as CSV",
    b"MATLAB ": "a MATLAB file; save it as CSV",
}


class Source:
    def __init__(
        self, path: Path, stream: io.BufferedIOBase, stored: io.BufferedIOBase, packing: str = ""
    ) -> None:
        self.path, self.packing = path, packing
        self._stored = stored  # the bytes on disk, which `stream` may unpack
        self.stream = stream
        self.truncated = False  # a compressed stream stopped short
        self.unterminated = False  # the last line had no line end
        self.head = b"".join(self.read() for _ in range(_HEAD_BLOCKS))

    @cached_property
    def head_lines(self) -> list[str]:
        """The first whole lines, to recognise the format by."""
        text = text_decoder(self.head).decode(self.head)
        lines = unix_lines(text[:_HEAD_CHARACTERS]).split("\n")
        return lines[:-1] if len(text) > _HEAD_CHARACTERS and len(lines) > 1 else lines

    def blocks(self) -> Iterator[tuple[int, str]]:
        """Runs of whole lines, each ending in a newline, with the number of the first."""
        decoder, data, rest, line = text_decoder(self.head), self.head, "", 1
        while data:
            text = rest + decoder.decode(data)
            # A CR at the end may be half of a CRLF.
            body = text.rstrip("\r")
            returns, text = text[len(body) :][-2:], unix_lines(body)
            end = text.rfind("\n") + 1
            if (text.find("\n") if end else len(text)) > MAX_LINE_CHARACTERS:
                raise self.error(line, f"longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
            if end:
                yield line, text[:end]
                line += _line_ends(text)
            rest, data = text[end:] + returns, self.read()
        if rest := unix_lines(rest + decoder.decode(b"", final=True)):
            self.unterminated = not rest.endswith("\n")
            yield line, rest.rstrip("\n") + "\n"

    def share_read(self) -> float:
        """From 0 to 1. A pipe has no length, and stays at 0."""
        if not self._stored.seekable():
            return 0.0
        return min(self._stored.tell() / max(os.fstat(self._stored.fileno()).st_size, 1), 1.0)

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}: line {line}: {cause}")

    def read(self) -> bytes:
        """The next block of bytes."""
        data = b""
        try:
            # Unlike read, read1 hands over what came before the cut in a gzip stream.
            while len(data) < BLOCK_BYTES and (more := self.stream.read1(BLOCK_BYTES - len(data))):
                data += more
        except EOFError:
            self.truncated = True
        except (zlib.error, lzma.LZMAError, OSError) as error:
            cause = getattr(error, "strerror", None)
            problem = f"cannot be read: {cause}" if cause else f"the {self.packing} data is damaged: {error}"
            raise InputError(f"{self.path}: {problem}") from error
        return data


def _line_ends(text: str) -> int:
    """Several times as fast as `str.count`."""
    return int(np.count_nonzero(np.frombuffer(text.encode(), np.uint8) == ord("\n")))


@contextmanager
def open_source(path: Path) -> Iterator[Source]:
    with ExitStack() as stack:
        try:
            file = stack.enter_context(path.open("rb"))
            start = file.peek(8)
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from error
        packing = next((name for name, (magic, _) in _PACKINGS.items() if re.match(magic, start)), "")
        stream = stack.enter_context(_PACKINGS[packing][1].open(file)) if packing else file
        source = Source(path, stream, file, packing)
        if source.head.startswith(_WORKBOOKS):
            source = _sheet(source, stack)
        if not source.head.strip():
            raise InputError(
                f"{path}: {f'the {packing} data is cut short' if source.truncated else 'is empty'}"
            )
        for magic, what in _OTHER_FILES.items():
            if source.head.startswith(magic):
                raise InputError(f"{path}: unknown format: this is {what}")
        yield source


def _sheet(source: Source, stack: ExitStack) -> Source:
    from bmsd.logs.workbook import write_as_csv

    book, table = (stack.enter_context(tempfile.TemporaryFile()) for _ in range(2))  # noqa: SIM115
    book.write(source.head)
    book.writelines(iter(source.read, b""))
    book.seek(0)
    write_as_csv(source.path, book, table)
    table.seek(0)
    return Source(source.path, table, table)
