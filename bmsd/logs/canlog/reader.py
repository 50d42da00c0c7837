"""Recognising a CAN log by its content, and streaming its frames."""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, count, starmap
from operator import attrgetter

from bmsd.canbus.frame import Frame, IdFilter, Kind
from bmsd.errors import InputError
from bmsd.logs.canlog.binary import binary_format, binary_frames
from bmsd.logs.canlog.candump import SHOWN_WITHOUT_TIME, Candump, CandumpScreen
from bmsd.logs.canlog.columns import Columns, column_header
from bmsd.logs.canlog.lines import HEX, LineFormat, UnreadableError
from bmsd.logs.canlog.sieve import Block
from bmsd.logs.canlog.vendors import Asc, Busmaster, CanHacker, Crtd, Trc
from bmsd.logs.source import Source
from bmsd.logs.table.header import TITLE_LINES, lacks_header, no_header

logger = logging.getLogger(__name__)

FORMATS = (
    "candump -l, candump -ta, ASC, BLF, TRC, MF4, pcap, CRTD, BUSMASTER, CANHacker, and CSV as of SavvyCAN"
)
_LINE_FORMATS = (Candump, CandumpScreen, Crtd, Asc, Trc, CanHacker, Busmaster)
_HEAD_LINES = 1000
_STRAY = (ValueError, IndexError, KeyError)
_HALF_A_BYTE = re.compile(rf"[ ,;\t]{HEX}")  # at the end of a cut file, where bytes may lack a leading zero
_WITHOUT_TIME = re.compile(rf"\s*(?:(?:\S+\s+)?{HEX}{{3,8}}#{HEX}*|{HEX}{{3}}(?: ?{HEX}{{2}}){{1,8}})\s*")


class CanLog:
    """One pass over a recording's frames, on all its buses."""

    def __init__(self, source: Source, form: LineFormat | str) -> None:
        self.source, self._form = source, form
        self.format = form if isinstance(form, str) else form.name
        self.tick_s = None if isinstance(form, str) else form.tick_s
        self.passed_over = 0  # sound frames that no filter matched and that were not handed on
        self.stray_lines = 0
        self._first_stray = 0

    def frames(self, filters: Sequence[IdFilter] | None = None) -> Iterator[Frame]:
        """In the file's order. With filters, only the frames that match one, and error frames."""
        return chain.from_iterable(self._runs(filters))

    def _runs(self, filters: Sequence[IdFilter] | None) -> Iterator[Iterable[Frame]]:
        if isinstance(self._form, str):
            yield self._matching(binary_frames(self.source, self._form), filters)
        else:
            for first, text in self.source.blocks():
                yield self._text_frames(self._form, text, first, filters)
        path = self.source.path
        if self.stray_lines:
            text = "%s: skipped lines that are cut or not frames: %d, the first at line %d"
            logger.warning(text, path, self.stray_lines, self._first_stray)
        if self.source.truncated:
            logger.warning("%s: the file is cut short; read what came before the cut", path)

    def _text_frames(
        self, form: LineFormat, text: str, first: int, filters: Sequence[IdFilter] | None
    ) -> Iterable[Frame]:
        parse = partial(self._parse, form)
        if filters is None or type(form) is not Candump or not (block := Block(text)).is_sound():
            return self._matching(filter(None, map(parse, text.split("\n"), count(first))), filters)
        frames, others = block.sieve(filters, first)
        self.passed_over += len(block) - len(frames) - len(others)
        if not others:
            return frames
        frames += self._matching(filter(None, starmap(parse, others)), filters)
        return sorted(frames, key=attrgetter("line"))

    def _matching(self, frames: Iterable[Frame], filters: Sequence[IdFilter] | None) -> Iterator[Frame]:
        if filters is None:
            yield from frames
            return
        exact = {(f.can_id, f.is_extended) for f in filters if f.is_exact}
        groups = [f for f in filters if not f.is_exact]
        for frame in frames:
            key = frame[1:3]
            if key in exact or frame.kind == Kind.ERROR or (groups and any(f.matches(*key) for f in groups)):
                yield frame
            else:
                self.passed_over += 1

    def _parse(self, form: LineFormat, text: str, line: int) -> Frame | None:
        if not text or text.isspace():
            return None
        try:
            if self.source.unterminated and _HALF_A_BYTE.search(text[-2:]):
                raise ValueError("half a byte")
            return form.parse(text, line)
        except _STRAY:
            self.stray_lines += 1
            self._first_stray = self._first_stray or line
            return None
        except UnreadableError as error:
            raise self.source.error(line, str(error)) from error


def recognise(source: Source) -> CanLog | None:
    """The file as a CAN log, if it is one of a known format."""
    if name := binary_format(source.head):
        return CanLog(source, name)
    head = source.head_lines[:_HEAD_LINES]
    if column_header(head):
        return CanLog(source, Columns(head))
    counts = {kind: _frames_in(kind(head), head) for kind in _LINE_FORMATS}
    best = max(counts, key=counts.__getitem__)
    return CanLog(source, best(head)) if counts[best] else None


def _frames_in(form: LineFormat, head: Sequence[str]) -> int:
    frames = 0
    for line, text in enumerate(head):
        try:
            frame = form.parse(text, line)
        except _STRAY:
            continue
        # Bare numbers with spaces between them, as in a table, can pass for the oldest TRC.
        frames += frame is not None and (not isinstance(form, Trc) or ")" in text or head[0].startswith(";"))
    return frames


def refusal(source: Source, tables_too: bool) -> InputError:
    """Why a file that was not recognised cannot be read, and what to do."""
    head = [text for text in source.head_lines[:_HEAD_LINES] if text.strip() and len(text) < 400]
    if 2 * sum(bool(SHOWN_WITHOUT_TIME.match(text) or _WITHOUT_TIME.fullmatch(text)) for text in head) > len(
        head
    ):
        return InputError(
            f"{source.path}: these frames have no timestamps, so the current cannot be integrated over time. "
            "Record again with `candump -l can0`, or any logger that writes times"
        )
    if tables_too and lacks_header(source):
        return no_header(source)
    table = (
        f". A table needs a header within its first {TITLE_LINES} lines, such as "
        "time_s,current_a,voltage_v,temperature_c, or --column ROLE=HEADER"
        if tables_too
        else ""
    )
    return InputError(
        f"{source.path}: unknown format. The known CAN log formats are {FORMATS}; "
        f"convert to one of them, for example with SavvyCAN or can_logconvert{table}"
    )
