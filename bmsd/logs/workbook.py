"""A spreadsheet's readings as CSV, by python-calamine."""

import csv
import datetime
import io
import logging
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

from bmsd.config.text import printable, quoted
from bmsd.errors import InputError
from bmsd.logs.table.header import best_line

logger = logging.getLogger(__name__)

_HEAD_ROWS = 100


def write_as_csv(path: Path, book: IO[bytes], target: IO[bytes]) -> None:
    """The longest sheet of those with the best header, and the sheets that continue it."""
    from python_calamine import CalamineWorkbook

    try:
        workbook = CalamineWorkbook.from_filelike(book)
        sheets = [
            sheet for name in workbook.sheet_names if (sheet := workbook.get_sheet_by_name(name)).height
        ]
        headers = {sheet.name: best_line(list(islice(_lines(sheet), _HEAD_ROWS)), {}) for sheet in sheets}
    except Exception as error:  # it has no one class for damaged files
        cause = printable(str(error))[:200]
        raise InputError(f"{path}: not a spreadsheet that can be read ({cause}); save it as CSV") from error
    if not sheets:
        raise InputError(f"{path}: is empty")
    best = max(sheets, key=lambda sheet: (headers[sheet.name][0], sheet.height))
    alike = [sheet for sheet in sheets if headers[sheet.name][3] == headers[best.name][3] != []] or [best]
    # A tester goes on in Channel_1-008_2 when Channel_1-008_1 is full.
    chosen = [sheet for sheet in alike if _stem(sheet.name) == _stem(best.name)]
    if others := [sheet.name for sheet in alike if sheet not in chosen]:
        logger.warning(
            "%s: read the sheet %s, and not %s", path, quoted(best.name), quoted(", ".join(others))
        )
    for sheet in chosen:
        skipped = 0 if sheet is chosen[0] else headers[sheet.name][1]
        target.writelines(f"{line}\n".encode() for line in islice(_lines(sheet), skipped, None))


def _stem(name: str) -> str:
    return re.sub(r"(?<=\d)[_ ]\(?\d{1,2}\)?$|(?<=\D) ?\(\d+\)$|(?<=record)_\d+$", "", name)


def _lines(sheet: Any) -> Iterator[str]:
    for row in sheet.iter_rows():
        line = io.StringIO()
        csv.writer(line, lineterminator="").writerow(map(_text, row))
        yield line.getvalue()


def _text(cell: object) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, float) and cell.is_integer():
        return f"{cell:.0f}"
    return " ".join(str(cell).split())
