"""From a file as people save it (packed or not, in any usual encoding) to plain text."""

import codecs
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import IO

from pdtn_core.errors import InputError
from pdtn_emulator.common import limits

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CHUNK_BYTES = 1 << 24
_CHUNK_CHARACTERS = 1 << 18
_PIECE_BYTES = 1 << 22
_HEAD_BYTES = 40_000
# For a file whose beginning is unlike the rest.
_LEEWAY = 1.1
# The declaration, comments and a document type may come first.
_XML_ROOT = re.compile(r"(?s)\s*+(?:(?><!--.*?-->|<[?!][^>]*>|\]>)\s*+)*+<(?:\w+:)?([\w-]+)")
_Stream = IO[bytes] | gzip.GzipFile


def read_text(path: Path, max_bytes: int = limits.FILE_BYTES) -> str:
    """With newlines as `\\n`."""
    # A pipe cannot be read twice.
    if os.path.isfile(path):
        line_count(path, max_bytes)
    with naming_failures(path), path.open("rb") as file, _unpacked(path, file) as stream:
        return text_of(path, stream, min(max_bytes, limits.UNPACKED_BYTES))


def line_count(path: Path, max_bytes: int = limits.FILE_BYTES) -> int:
    """It holds only a piece at a time, so a file that is past a limit is refused in little memory."""
    with naming_failures(path):
        if path.stat().st_size > max_bytes:
            raise InputError(f"{path}: the file is larger than the limit of {max_bytes:,} bytes")
        lines = 0
        with path.open("rb") as file, _unpacked(path, file) as stream:
            for chunk in _chunks_within(path, stream, min(max_bytes, limits.UNPACKED_BYTES)):
                lines += chunk.count(b"\n") or chunk.count(b"\r")
                _check_lines(path, lines)
    return lines


def _check_lines(path: Path, lines: int) -> None:
    if lines > limits.LINES:
        raise InputError(f"{path}: the file has more lines than the limit of {limits.LINES:,}")


def text_of(path: Path, stream: _Stream, max_bytes: int = limits.UNPACKED_BYTES) -> str:
    text = _decoded(path, b"".join(_chunks_within(path, stream, max_bytes))).lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    _check_lines(path, text.count("\n"))
    # Files that were joined end to end bring their byte order marks with them.
    return text.replace("\n\ufeff", "\n")


def text_head(path: Path) -> str:
    """Enough of a file to tell its format, even if it is not text. The last line may be cut short."""
    with naming_failures(path), path.open("rb") as file, _unpacked(path, file) as stream:
        raw = stream.read(_HEAD_BYTES)
    # Formats are known by ASCII alone, which is what UTF-16 leaves without its NUL bytes.
    return re.sub("\r+\n?", "\n", raw.replace(b"\0", b"").decode(errors="replace")).lstrip("\ufeff\ufffd")


def text_pieces(path: Path, max_lines: int) -> Generator[tuple[int, str]]:
    """For a file too long to hold: whole lines, each piece with the number of lines before it."""
    with naming_failures(path), path.open("rb") as file, _unpacked(path, file) as stream:
        head = stream.read(_PIECE_BYTES)
        if len(head) < _PIECE_BYTES:
            yield 0, text_of(path, io.BytesIO(head))
            return
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(_encoding(head) or "utf-8")(), True)
        lines, rest, size = 0, "", path.stat().st_size if path.is_file() else 0
        for raw in chain([head], iter(lambda: stream.read(_PIECE_BYTES), b""), [b""]):
            try:
                text = rest + decoder.decode(raw, final=not raw)
            except UnicodeDecodeError:
                raise InputError(f"{path}: a file as long as this must be saved as UTF-8") from None
            if "\n" not in text:
                # Some devices write XML in one line, and a break between two tags does no harm.
                text = ">\n<".join(text.rsplit("><", 1))
            whole, end, rest = text.rpartition("\n") if raw else (text, "", "")
            if len(rest) > _PIECE_BYTES:
                raise InputError(f"{path}:{lines + 1}: the line is longer than {_PIECE_BYTES:,} characters")
            lines_before, lines = lines, lines + whole.count("\n") + len(end)
            # To read as far as the limit would take an hour, so the share of the file that is read stands for the rest.
            if (expected := lines * size / file.tell() if size else lines) > max_lines * _LEEWAY:
                raise InputError(f"{path}: has about {expected:,.0f} lines, more than the limit of {max_lines:,}")
            if whole:
                yield lines_before, whole


def has_root(text: str, *tags: str) -> bool:
    """Whether the text is XML, whose outermost element is one of those."""
    root = _XML_ROOT.match(text)
    return bool(root and root[1] in tags)


def refuse_entities(path: Path, xml: str) -> None:
    """No format that pdtn reads needs them, and a few lines of them can expand to gigabytes."""
    if "<!ENTITY" in xml:
        raise InputError(f"{path}: this XML declares entities, which pdtn does not expand")


@contextmanager
def naming_failures(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from None


def lines_of(text: str) -> Iterator[str]:
    """Split a piece at a time, so that a look at the first lines costs little."""

    def pieces() -> Iterator[list[str]]:
        start = 0
        while (end := text.find("\n", start + _CHUNK_CHARACTERS)) >= 0:
            yield text[start:end].split("\n")
            start = end + 1
        yield text[start:].split("\n")

    return chain.from_iterable(pieces())


@contextmanager
def _unpacked(path: Path, file: io.BufferedReader) -> Iterator[_Stream]:
    magic = file.peek(4)[:4]
    if magic[:2] == b"\x1f\x8b":
        with gzip.GzipFile(fileobj=file) as packed:
            yield packed
        return
    if magic != b"PK\x03\x04":
        yield file
        return
    with zipfile.ZipFile(file) as archive:
        if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
            raise InputError(f"{path}: this is a spreadsheet or document; save it as CSV")
        members = [
            member
            for member in archive.infolist()
            if not member.is_dir() and not Path(member.filename).name.startswith(".")
        ]
        # A KMZ holds its pictures beside its KML.
        members = [member for member in members if member.filename == "doc.kml"] or members
        if len(members) != 1:
            names = ", ".join(member.filename for member in members[:5])
            raise InputError(f"{path}: a zip must hold exactly one file, not {len(members)} ({names})")
        with archive.open(members[0]) as packed_member:
            yield packed_member


def _chunks_within(path: Path, stream: _Stream, max_bytes: int) -> Iterator[bytes]:
    size = 0
    while chunk := stream.read(_CHUNK_BYTES):
        size += len(chunk)
        if size > max_bytes:
            raise InputError(f"{path}: unpacked, the file is larger than the limit of {max_bytes:,} bytes")
        yield chunk


def _encoding(raw: bytes) -> str | None:
    """As far as the first bytes show it."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:400]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding


def _decoded(path: Path, raw: bytes) -> str:
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        text = _legacy(path, raw, error, is_marked=encoding is not None)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{path}:{line}: holds a NUL byte, so this is not a text file, plain or packed with gzip or zip"
        )
    return text


def _legacy(path: Path, raw: bytes, error: UnicodeDecodeError, is_marked: bool) -> str:
    """Western Windows is the one older encoding in wide use. A file that mixes it with UTF-8 is refused."""
    line = raw.count(b"\n", 0, error.start) + 1
    if not is_marked and raw.decode("utf-8", errors="ignore").isascii():
        try:
            return raw.decode("cp1252")
        except UnicodeDecodeError:
            pass
    raise InputError(f"{path}:{line}: this is not valid text in one encoding; save the file as UTF-8")
