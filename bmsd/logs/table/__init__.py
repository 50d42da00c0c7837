"""Tables of time, current, voltage and temperature."""

from bmsd.logs.options import TableOptions
from bmsd.logs.table.reader import read_table
from bmsd.logs.table.resample import each_second, samples
from bmsd.logs.table.types import Table

__all__ = ["Table", "TableOptions", "each_second", "read_table", "samples"]
