"""GPX, SUMO's three layouts, and the formats that are only named."""

import gzip
import io
import zipfile
from pathlib import Path

import pytest

import pdtn
from pdtn_emulator.contacts import text
from pdtn_emulator.scenario.loading import load
from support.files import saved
from support.sources import MARCH_1, met

# For each car, its x at each second. Car 1 drives towards car 0, and is teleported on. Car 2 departs as the file ends.
CARS = {
    "0": dict.fromkeys(range(21), 0),
    "1": {5 + t: 100 - 20 * t for t in range(10) if t not in (5, 6)},
    "2": {30: 0},
    "3": {25 + t: 20 * t for t in range(6)},
}
CARS_MEET = [("0", "1", 7.5, 9), ("0", "1", 12, 12.5)]
STEPS = [(t, [(car, own[t]) for car, own in CARS.items() if t in own]) for t in range(31)]
HEADER = '<?xml version="1.0" encoding="UTF-8"?>\n\n<!-- by Eclipse SUMO\n<configuration>{}</configuration>\n-->\n'


def fcd(place='x="{x}" y="0"', time="{:.2f}", option="", scale=1):
    def step(t, cars):
        rows = "".join(f'<vehicle id="{car}" {place.format(x=x * scale + 9)} speed="1"/>\n' for car, x in cars)
        return f'<timestep time="{time.format(t)}">\n{rows}</timestep>\n'

    return HEADER.format(option) + f"<fcd-export>\n{''.join(step(*each) for each in STEPS)}</fcd-export>\n"


def script():
    lines = []
    for t, cars in STEPS:
        for car, x in cars:
            lines += [f"$node_({car}) set X_ {x}", f"$node_({car}) set Y_ 0"] * (t == min(CARS[car]))
            lines.append(f'$ns_ at {t}.0 "$node_({car}) setdest {x} 0 20.00"')
    return "\n".join(lines) + "\n"


def table():
    rows = (f"{t}.00;{car};{x};{y}\n" for t, cars in STEPS for car, x, y in [(*c, 0) for c in cars] or [("", "", "")])
    return "timestep_time;vehicle_id;vehicle_x;vehicle_y\n" + "".join(rows)


@pytest.mark.parametrize(
    "content",
    [fcd(), gzip.compress(fcd().encode()), fcd(time="00:00:{:02}"), fcd().replace("\n", ""), script(), table()],
)
@pytest.mark.parametrize("piece_bytes", [text._PIECE_BYTES, 1000])
def test_a_vehicle_exists_only_while_sumo_lists_it(content, piece_bytes, monkeypatch):
    monkeypatch.setattr(text, "_PIECE_BYTES", piece_bytes)
    assert met(content) == CARS_MEET


@pytest.mark.parametrize("option", ['<fcd-output.geo value="true"/>', ""])
def test_fcd_in_degrees_is_known_by_its_header_or_its_numbers(option):
    found = met(fcd('x="{x:.8f}" y="60"', option=option, scale=1 / 55_800))
    assert found == [
        (a, b, pytest.approx(start, abs=0.01), pytest.approx(end, abs=0.01)) for a, b, start, end in CARS_MEET
    ]


def test_persons_are_nodes_too_even_with_the_id_of_a_vehicle():
    rows = '<vehicle id="7" x="0" y="0"/><person id="7" x="9" y="0"/><container id="box" x="900" y="0"/>'
    steps = "".join(f'<timestep time="{t}">{rows}</timestep>' for t in (0, 1))
    titles = "timestep_time;vehicle_id;vehicle_x;vehicle_y;person_id;person_x;person_y\n"
    for content in (f"<fcd-export>{steps}</fcd-export>", titles + "0;7;0;0;;;\n0;;;;7;9;0\n1;7;0;0;;;\n1;;;;7;9;0\n"):
        assert met(content) == [("7", "person 7", 0, 1)]


def test_fcd_that_breaks_off_is_read_so_far():
    found = pdtn.contacts(saved(fcd()[:-60]), range=50)
    assert (found.contacts, "the file breaks off" in found.notes[0]) == (2, True)


def test_a_node_that_is_added_to_sumos_script_stays():
    assert ("3", "mast", 27.5, 30) in met(script() + "$node_(mast) set X_ 100\n$node_(mast) set Y_ 0\n")


@pytest.mark.parametrize(
    "moves",
    [
        # BonnMotion leaves out a pause, and may move at regular times.
        [(100, 100, 10), (110, 0, 10), (120, 100, 10), (130, 0, 10)],
        # The program setdest writes a pause as a move to where the node is.
        [(0, 0, 0), (100, 100, 10), (110, 100, 0), (130, 0, 10)],
    ],
)
def test_other_ns2_nodes_stand_still_before_and_after_they_move(moves):
    placed = "".join(f"$node_({n}) set X_ 0\n$node_({n}) set Y_ 0\n" for n in (0, 1))
    found = met(placed + "".join(f'$ns_ at {t} "$node_(1) setdest {x} 0 {v}"\n' for t, x, v in moves), duration=9000)
    assert (found[0][2:], found[-1][2:]) == ((0, 105), (135, 9000))


def track(name, *segments):
    """Each segment maps minutes to thousandths of a degree east of 10°, which at 60° north are 55.8 m."""

    def point(minute, east):
        clock = f"2026-03-01T{1 + minute // 60:02}:{minute % 60:02}:00.000+01:00"
        return f'<trkpt lat="60" lon="{10 + east / 1000}"><ele>5</ele><time>{clock}</time></trkpt>'

    inner = "".join(f"<trkseg>{''.join(point(*each) for each in own.items())}</trkseg>" for own in segments)
    return f"<trk>{f'<name>{name}</name>' * bool(name)}{inner}</trk>"


def gpx(*tracks):
    root = '<gpx version="1.1" creator="x" xmlns="http://www.topografix.com/GPX/1/1">'
    return f'<?xml version="1.0" encoding="UTF-8"?><!-- <kml> -->{root}{"".join(tracks)}</gpx>'


def minutes(contacts):
    return [(a, b, round((start - MARCH_1) / 60, 2), round((end - MARCH_1) / 60, 2)) for a, b, start, end in contacts]


STAYS, PASSES = {0: 0, 10: 0}, {minute: minute - 5 for minute in range(11)}


@pytest.mark.parametrize(
    ("names", "nodes"),
    [
        (("Ann &amp; Zoë", "bo"), ("Ann & Zoë", "bo")),
        (("", ""), ("track 1", "track 2")),
        (("Ride",) * 2, ("Ride", "Ride (2)")),
    ],
)
def test_the_tracks_of_a_gpx_file_are_its_nodes(names, nodes, monkeypatch):
    monkeypatch.setattr(text, "_PIECE_BYTES", 400)
    assert minutes(met(gpx(*map(track, names, (STAYS, PASSES))), 55.8)) == [(*nodes, 4, 6)]


def test_a_pause_between_segments_is_an_absence_and_a_lap_is_not():
    walk = track("bo", {0: 0, 1: 0, 2: 0}, {3: 0, 4: 0}, {7: 0, 8: 0}) + track("bo", {9: 0, 10: 0})
    assert minutes(met(gpx(track("ann", STAYS), walk))) == [("ann", "bo", 0, 4), ("ann", "bo", 7, 10)]


def test_gpx_points_that_are_no_fixes_are_counted():
    time = "<time>2026-03-01T00:04:30Z</time>"
    bad = f'<trkpt lat="1" lon="1"/><trkpt lat="0" lon="0">{time}</trkpt>'
    bad += f'<trkpt lat="1" lon="1">{time}<fix>none</fix></trkpt>'
    content = gpx(
        '<wpt lat="1" lon="1"/>', track("ann", STAYS), track("bo", PASSES).replace("<trkseg>", f"<trkseg>{bad}")
    )
    assert minutes(met(content, 55.8)) == [("ann", "bo", 4, 6)]
    assert [note[:30] for note in pdtn.contacts("file.txt", range=50).notes] == [
        "skipped 1 point without a time",
        "skipped 2 points without a fix",
        "skipped 1 point of routes or w",
    ]


def test_in_a_folder_each_gpx_file_is_a_node_and_a_run_notices_a_change():
    Path("rides").mkdir()
    saved(gpx(track("Morning Ride", STAYS)), "rides/ann.GPX")
    saved(gzip.compress(gpx(track("Morning Ride", PASSES)).encode()), "rides/bo.gpx.gz")
    (contact,) = pdtn.contacts("rides", range=50).rows
    assert (contact["a"], contact["b"]) == ("ann", "bo")
    result = pdtn.run(pdtn.init("rides").written, launcher="sim")
    assert result.delivered == sum(each.created_at < contact["end"] for each in result.bundles) > 0
    saved(gpx(track("Morning Ride", {0: 0, 9: 0})), "rides/ann.GPX")
    assert load(result.folder / "scenario.yaml").change_notes()


def kmz():
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("doc.kml", "<kml></kml>")
        archive.writestr("files/icon.png", "")
    return packed.getvalue()


@pytest.mark.parametrize("flags", [{}, {"range": 50}])
@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("0.0 0.0 0.0 100.0 200.0 0.0\n0.0 200.0 1.0E-4\n", "BonnMotion's native format"),
        ("0.0 1.5 2.5" + " 10.25 3.5 4.5" * 9000, "BonnMotion's native format"),
        ('<?xml version="1.0"?>\n<kml xmlns="http://www.opengis.net/kml/2.2"></kml>', "KML"),
        (kmz(), "KML"),
        ("<TrainingCenterDatabase/>", "Garmin's TCX"),
        (b"\x0e\x20\x54\x08\xa1\x02\0\0.FIT" + bytes(200), "Garmin's FIT"),
        ("$GNRMC,123519,A,4807.038,N,01131.000,E,022.4,084.4,230394,003.1,W*6A\n", "an NMEA log"),
        ("!AIVDM,1,1,,B,177KQJ5000G?tO`K>RA1wUbN0TKH,0*5C\n", "raw AIS"),
        ('{"type": "FeatureCollection", "features": []}', "GeoJSON"),
        ("CCSDS_OEM_VERS = 2.0\n", "a CCSDS OEM"),
        ("stk.v.11.0\nBEGIN Ephemeris\n", "an STK ephemeris"),
        (HEADER + "<routes/>", "an input of SUMO"),
    ],
    ids=lambda each: str(each)[:20],
)
def test_other_formats_are_refused_by_name(content, name, flags):
    with pytest.raises(pdtn.InputError, match=f"this is {name}.*, which pdtn does not read; "):
        pdtn.contacts(saved(content), **flags)


ENTITIES = '<!DOCTYPE x [<!ENTITY a "aaaa">\n<!ENTITY b "&a;&a;">]>\n'


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (fcd('x="{x}"'), "file.txt:8: this vehicle has no y"),
        (fcd('x="{x}" y="nan"'), "file.txt:8: this vehicle has a time or a position that is not a number"),
        (fcd('x="{x}" y="0'), "this is not valid XML"),
        (ENTITIES + "<fcd-export>&b;</fcd-export>", "declares entities"),
        (ENTITIES + "<gpx>&b;</gpx>", "declares entities"),
        (gpx(track("ann", STAYS))[:-9], "this is not valid GPX"),
        (gpx(track("ann", STAYS)).replace('"60"', '"160"'), "160.0, 10.0 is not a latitude and longitude"),
        (gpx(track("ann", STAYS)), "holds only the node 'ann'; .* a folder of GPX files"),
        (gpx('<rte><rtept lat="1" lon="1"/></rte>'), "(?s)holds no positions.*only tracks are read"),
    ],
    ids=lambda each: each[-20:],
)
def test_slips_are_named(content, words):
    with pytest.raises(pdtn.InputError, match=words):
        met(content)
