"""Element sets as OMM, in the layouts of CelesTrak, Space-Track and the standard."""

import gzip
import json
from pathlib import Path

import pytest

import pdtn
from support.files import saved
from support.sources import MARCH_1, STATIONS, passes

# The same satellite as the TLE that `passes` takes by default.
CUBE = {
    "OBJECT_NAME": "CUBE",
    "OBJECT_ID": "2026-001A",
    "EPOCH": "2026-03-01T00:00:00.000000",
    "MEAN_MOTION": 15.05,
    "ECCENTRICITY": ".0012",
    "INCLINATION": 97.6,
    "RA_OF_ASC_NODE": 40,
    "ARG_OF_PERICENTER": 270,
    "MEAN_ANOMALY": 270,
    "EPHEMERIS_TYPE": 0,
    "CLASSIFICATION_TYPE": "U",
    "NORAD_CAT_ID": 799_501_234,
    "BSTAR": ".5E-4",
    "MEAN_MOTION_DOT": 1e-5,
}


def as_csv(*sets):
    keys = list({key: None for each in sets for key in each})
    return "\r\n".join(
        ",".join(map(str, row)) for row in [keys, *([each.get(key) or "" for key in keys] for each in sets)]
    )


def as_json(*sets):
    return json.dumps(sets)


def as_xml(*sets, namespace=""):
    bodies = ("".join(f"<{key}>{value}</{key}>" for key, value in each.items() if value is not None) for each in sets)
    messages = (
        f'<omm id="CCSDS_OMM_VERS"><body><segment><data>{body}</data></segment></body></omm>' for body in bodies
    )
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<ndm{namespace}>{"".join(messages)}</ndm>'


def as_kvn(*sets):
    lines = ("".join(f"{key:20}= {value}\n" for key, value in each.items() if value is not None) for each in sets)
    return "".join(f"CCSDS_OMM_VERS = 2.0\nCOMMENT x = 1\nCOMMENT x = 2\nORIGINATOR = \n\n{each}" for each in lines)


LAYOUTS = pytest.mark.parametrize("written", [as_csv, as_json, as_xml, as_kvn])


@LAYOUTS
def test_omm_gives_the_passes_of_the_same_tle_and_leaves_other_theories_out(written):
    other = {"OBJECT_NAME": "FAR", "MEAN_ELEMENT_THEORY": "DSST", "SEMI_MAJOR_AXIS": 7000}
    extended = CUBE | {"OBJECT_NAME": "XP", "NORAD_CAT_ID": 2, "MEAN_ELEMENT_THEORY": "SGP4-XP", "BSTAR": None}
    found = passes(written(other, CUBE | {"MEAN_ELEMENT_THEORY": "SGP/SGP4"}, extended))
    assert found.rows == passes().rows
    assert found.notes == [
        "left out 1 element set not meant for SGP4 (MEAN_ELEMENT_THEORY is DSST): FAR",
        "left out 1 element set not meant for SGP4 (MEAN_ELEMENT_THEORY is SGP4-XP): XP",
    ]


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(CUBE | {"EPOCH": "2026-03-01T00:00:00Z", "DECAY_DATE": None, "OBJECT_ID": None}, indent=1),
        as_kvn(CUBE | {"EPOCH": "2026-060T00:00:00Z", "INCLINATION": "97.6 [deg]", "NORAD_CAT_ID": None}),
        as_xml(CUBE, namespace=' xmlns="urn:ccsds:schema:ndmxml"').replace("UTF-8", "UTF-16").encode("utf-16"),
        "Our fleet\n\n" + as_csv(CUBE | {"EPOCH": "2026-03-01 00:00"}).replace(",", ";").replace(".", ","),
        gzip.compress(as_csv(CUBE).encode()),
    ],
)
def test_omm_as_others_write_it(content):
    assert passes(content).rows == passes(content, format="omm").rows == passes().rows


@LAYOUTS
def test_satellites_of_one_name_are_told_apart_by_numbers_of_any_length(written):
    found = passes(written(CUBE, CUBE | {"NORAD_CAT_ID": 7}, CUBE | {"NORAD_CAT_ID": 340_000, "OBJECT_NAME": None}))
    assert {row["a"] for row in found.rows} == {"CUBE 799501234", "CUBE 00007", "340000"}


def test_a_satellite_is_down_after_the_day_that_the_catalogue_gives():
    found = passes(as_json(CUBE | {"DECAY_DATE": "2026-03-02"}), duration="5d")
    assert MARCH_1 + 86400 < found.end <= MARCH_1 + 2 * 86400


@pytest.mark.parametrize("written", [as_csv, as_xml])
def test_init_finds_omm_in_a_folder_and_its_scenario_runs(written):
    Path("fleet").mkdir()
    saved(written(CUBE), "fleet/gp.php")
    saved(STATIONS, "fleet/stations.csv")
    result = pdtn.run(pdtn.init("fleet").written, launcher="sim")
    passes = pdtn.contacts(
        "fleet/gp.php", stations="fleet/stations.csv", start=result.bundles[0].created_at, duration="1d"
    )
    assert result.delivered == sum(each.created_at < passes.rows[-1]["end"] for each in result.bundles) > 0


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (as_csv(CUBE, CUBE | {"MEAN_MOTION": "nan"}), "sky.txt:3: MEAN_MOTION is 'nan'; expected a number"),
        (as_json(CUBE, CUBE | {"BSTAR": None}), "sky.txt: element set 2: BSTAR is missing"),
        (as_kvn(CUBE | {"EPOCH": "26060.5"}), "sky.txt:1: EPOCH is '26060.5'; expected a date"),
        (as_json(CUBE | {"REF_FRAME": "EME2000"}), r"(?s)holds no element set for SGP4.*REF_FRAME is EME2000"),
        (as_json(CUBE)[:-9], "expected a JSON list of element sets"),
        (as_xml(CUBE)[:-9], "this is not valid XML"),
        (as_xml(CUBE).replace("<ndm", '<!DOCTYPE ndm [<!ENTITY a "b">]><ndm'), "declares entities"),
    ],
)
def test_slips_are_named(content, words):
    with pytest.raises(pdtn.InputError, match=words):
        passes(content)
