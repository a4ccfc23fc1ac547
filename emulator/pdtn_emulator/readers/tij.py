"""SocioPatterns traces: `t i j` means that i and j were in contact over [t − 20, t)."""

from pdtn_emulator.readers.contact_file import ContactFile, ReadOptions
from pdtn_emulator.readers.contact_table import read_rows
from pdtn_emulator.readers.headerless import RESOLUTION_S
from pdtn_emulator.readers.layout import tij_layout
from pdtn_emulator.readers.table import Table


def read_tij(result: ContactFile, text: str, options: ReadOptions) -> None:
    table = Table(result.path, text)
    read_rows(result, table, tij_layout(table, options), options, lead_s=RESOLUTION_S)
