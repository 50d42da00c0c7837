"""Reading tables and CAN logs."""

from collections.abc import Iterator
from pathlib import Path

from bmsd.config import PackConfig
from bmsd.estimation.types import Sample
from bmsd.logs.table import Table, TableOptions, read_table, samples


def read_log(path: Path, options: TableOptions, pack: PackConfig | None = None) -> Table:
    return read_table(path, options)


def stream_samples(path: Path, options: TableOptions, pack: PackConfig | None = None) -> Iterator[Sample]:
    return samples(read_table(path, options))
