"""Readers of contact traces, contact plans and traffic files."""

from collections.abc import Callable
from pathlib import Path

from pdtn_core.errors import InputError
from pdtn_emulator.readers.contact_file import ContactFile, ReadOptions
from pdtn_emulator.readers.text import read_text
from pdtn_emulator.readers.tij import read_tij
from pdtn_emulator.values import nearest, parse_name

READERS: dict[str, Callable[[ContactFile, str, ReadOptions], None]] = {"tij": read_tij}


def read_contacts(path: Path, format: str | None, options: ReadOptions) -> ContactFile:
    format = format or "tij"
    if format not in READERS:
        raise InputError(f"unknown format {format!r}; choose from {', '.join(READERS)}{nearest(format, READERS)}")
    result = ContactFile(path, format)
    READERS[format](result, read_text(path), options)
    if not result.spans:
        raise InputError(f"{path}: holds no contacts in the format {format}")
    try:
        renamed = {name: clean for name in result.nodes() if (clean := parse_name(name)) != name}
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if renamed:
        result.spans = [s._replace(a=renamed.get(s.a, s.a), b=renamed.get(s.b, s.b)) for s in result.spans]
    result.spans.sort(key=lambda span: span[:4])
    return result
