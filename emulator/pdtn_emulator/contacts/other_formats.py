"""Known formats of orbits and movement that pdtn does not read. Each is refused by name, with a way forward."""

import re
from pathlib import Path

from pdtn_core.errors import InputError
from pdtn_emulator.contacts.text import has_root

_TO_GPX = "convert it to GPX, for example with GPSBabel"
_TO_TABLE = "save it as a CSV table of node, time, latitude and longitude"
_TO_ELEMENTS = "give the orbits as OMM or as two-line element sets, or give a table of the passes"
_FLOAT = r"-?\d+\.\d+(?:E-?\d+)?"


def _ccsds(kind: str) -> str:
    return rf"""(?m)^\s*CCSDS_{kind}_VERS\s*=|id=["']CCSDS_{kind}_VERS"""


# What the beginning of such a file looks like, what it is, and what to do.
_FORMATS = (
    (
        # Each line has all the waypoints of one node, and begins at time 0.
        rf"\A(?:#.*\n)*+(?:0\.0(?: {_FLOAT}){{2,}}+(?: ?\n+|[ \d.E-]{{0,30}}\Z))++\Z",
        "BonnMotion's native format",
        "convert it to an ns-2 script with `bm NSFile -f NAME`",
    ),
    (r"(?s)\A[\x0c\x0e].{0,8}\.FIT", "Garmin's FIT", _TO_GPX),
    (r"(?m)\$G[A-Z](?:GGA|RMC|GLL|GSA|GSV),", "an NMEA log", _TO_GPX),
    (r"![A-Z]{2}VD[MO],\d", "raw AIS in NMEA sentences", f"decode it, and {_TO_TABLE}"),
    (r"\AA\w{3}.*\n(?:.*\n){0,20}?HFDTE", "an IGC flight log", _TO_GPX),
    (r"\A(?:Geolife trajectory|OziExplorer Track)", "a PLT track of GeoLife or OziExplorer", _TO_TABLE),
    (r'(?s)\A\s*\{.*?"type"\s*:\s*"Feature(?:Collection)?"', "GeoJSON", _TO_TABLE),
    (r'(?s)\A\s*\{.*?"(?:latitudeE7|semanticSegments)"', "Google's location history", _TO_TABLE),
    (r"\APAR1[\x00-\x1f]", "Parquet", "save it as CSV"),
    *((_ccsds(kind), f"a CCSDS {kind}", _TO_ELEMENTS) for kind in ("OEM", "OPM", "OCM")),
    (r"(?s)\A\s*stk\.v\.\d.*?BEGIN\s+Ephemeris", "an STK ephemeris", _TO_ELEMENTS),
    (r"\A#[a-d][PV]\d{4} .*\n##", "an SP3 ephemeris", _TO_ELEMENTS),
    (r"\A\s*\*+ Week +\d+ almanac", "a YUMA almanac", _TO_ELEMENTS),
    (r"(?m)^Satellite: .*\nCatalog number: ", "AMSAT's verbose format of elements", _TO_ELEMENTS),
)


# The same for XML, by its outermost element.
_XML_FORMATS = (
    (["kml"], "KML", _TO_GPX),
    (["TrainingCenterDatabase"], "Garmin's TCX", _TO_GPX),
    (["netstate", "full-export", "tripinfos"], "an output of SUMO other than FCD", "run SUMO with --fcd-output"),
    (["net", "routes", "sumoConfiguration"], "an input of SUMO", "run SUMO with --fcd-output, and give that file"),
)


def refuse_other_formats(path: Path, head: str) -> None:
    found = [rest for tags, *rest in _XML_FORMATS if has_root(head, *tags)]
    for name, advice in found or [rest for sign, *rest in _FORMATS if re.search(sign, head)]:
        raise InputError(f"{path}: this is {name}, which pdtn does not read; {advice}")
