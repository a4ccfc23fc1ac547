"""The four layouts of CCSDS's Orbit Mean-Elements Message (OMM): CSV, JSON, XML and KVN."""

import io
import re
from collections.abc import Iterable, Iterator
from xml.etree import ElementTree

import msgspec

from pdtn_core.errors import InputError
from pdtn_emulator.contacts.contact_file import ContactFile
from pdtn_emulator.contacts.table import DelimitedTable, header_key
from pdtn_emulator.contacts.text import lines_of, refuse_entities

#: One element set, by the keywords of OMM.
Fields = dict[str, str]
#: Those that SGP4 cannot do without, besides `EPOCH`.
NUMBERS = ("MEAN_MOTION", "ECCENTRICITY", "INCLINATION", "RA_OF_ASC_NODE", "ARG_OF_PERICENTER", "MEAN_ANOMALY", "BSTAR")
# A number may be followed by its unit, as in `97.6 [deg]`.
_UNIT = re.compile(r"\s*\[[^\[]*\]$")
_KEYWORD = re.compile(r"\s*(\w+)\s*=(.*)")


def omm_sets(result: ContactFile, text: str) -> Iterator[tuple[int | None, Fields]]:
    """Each set with its line, where the layout has lines."""
    if re.match(r"\s*<", text):
        return ((None, each) for each in _from_xml(result, text))
    if re.match(r"\s*[\[{]", text):
        return ((None, each) for each in _from_json(result, text))
    if re.search(r"(?m)^[ \t]*EPOCH[ \t]*=", text):
        return _from_kvn(text)
    return _from_table(DelimitedTable(result.path, text))


def _tidied(pairs: Iterable[tuple[str, object]]) -> Fields:
    return {key.upper(): str(value).strip() for key, value in pairs if value is not None}


def _from_xml(result: ContactFile, text: str) -> Iterator[Fields]:
    """`sgp4.omm.parse_xml` fails on a namespace, and on a whole file if one of its sets is of another theory."""
    refuse_entities(result.path, text)
    try:
        for _, element in ElementTree.iterparse(io.StringIO(text.strip())):
            if element.tag.rpartition("}")[2] == "segment":
                pairs = ((each.get("parameter") or each.tag.rpartition("}")[2], each.text) for each in element.iter())
                yield _tidied(pairs)
                element.clear()
    except ElementTree.ParseError as error:
        raise InputError(f"{result.path}: this is not valid XML: {error}") from None


def _from_json(result: ContactFile, text: str) -> Iterator[Fields]:
    try:
        # A lone set may stand without a list. Sets are decoded one by one, so that too many are refused early.
        for each in msgspec.json.decode(text if re.match(r"\s*\[", text) else f"[{text}]", type=list[msgspec.Raw]):
            yield _tidied(msgspec.json.decode(each, type=dict[str, object]).items())
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{result.path}: expected a JSON list of element sets: {error}") from None


def _from_kvn(text: str) -> Iterator[tuple[int, Fields]]:
    fields: Fields = {}
    first_line = 0
    for line, written in enumerate(lines_of(text), start=1):
        if (match := _KEYWORD.match(written)) and (key := match[1].removeprefix("USER_DEFINED_")) != "COMMENT":
            # Messages follow each other with no mark between them, so the next begins where a keyword comes again.
            if match[1] in fields:
                yield first_line, fields
                fields = {}
            first_line = first_line if fields else line
            value = match[2].strip()
            fields.setdefault(key, _UNIT.sub("", value) if key in NUMBERS else value)
    yield first_line, fields


def _from_table(table: DelimitedTable) -> Iterator[tuple[int, Fields]]:
    (header_line, titles), _ = table.find_header({key: [header_key(key)] for key in NUMBERS})
    keys = [title.replace(" ", "_") for title in titles]
    for line, cells in table.rows():
        if line > header_line and cells != titles and not cells[0].startswith("#"):
            if len(cells) > len(titles):
                raise table.error(line, f"{len(cells)} cells, where the table has {len(titles)} columns")
            fields = _tidied(zip(keys, cells, strict=False))
            # No element is large enough to have a thousands separator.
            yield line, fields | {key: fields[key].replace(",", ".") for key in NUMBERS if key in fields}
