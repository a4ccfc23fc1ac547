"""Positions and names on their way from a source to the report, and next hops on a timetable."""

from pathlib import Path

import pytest

import pdtn
from pdtn_emulator.report.run_page import page_of
from support.bottlenecks import ferry

FEED = {
    "agency": "agency_name,agency_timezone\nHills,UTC",
    "stops": "stop_id,stop_name,stop_lat,stop_lon\ns1,Market,50.5,179.9\ns2,Clinic,50.6,-179.9\ns3,Market,50.7,179.8",
    "trips": "trip_id,route_id,service_id\nbus,r,day",
    "calendar_dates": "service_id,date,exception_type\nday,20260302,1",
    "stop_times": "trip_id,stop_sequence,stop_id,arrival_time,departure_time\n"
    "bus,1,s1,08:00:00,08:00:00\nbus,2,s2,09:00:00,09:00:00\nbus,3,s3,10:00:00,10:00:00",
}


def plots_of(scenario):
    page = page_of(pdtn.run({"routing": {"policy": "scheduled"}} | scenario, launcher="sim").folder)
    return {plot.name: plot for section in page.sections for plot in section.plots}


def dots(plot):
    layers = (layer for layer in plot.layers if layer.mark == "points")
    return {note: (x, y) for layer in layers for note, x, y in zip(layer.note, layer.x, layer.y, strict=True)}


def test_stops_are_drawn_where_they_are_and_go_by_their_names():
    Path("feed").mkdir()
    for name, text in FEED.items():
        Path(f"feed/{name}.txt").write_text(text + "\n")
    scenario = {"start": "2026-03-02", "duration": "1d", "plan": {"file": "feed"}}
    plots = plots_of(scenario | {"traffic": [{"from": "s1", "to": "s2"}]})
    found = dots(plots["map"])
    assert found["Market"] == found["bus"] == pytest.approx((179.9, 50.5))
    assert found["Clinic"] == pytest.approx((180.1, 50.6))
    assert found["Market (2)"] == pytest.approx((179.8, 50.7))
    assert (plots["tables-1"].title, plots["tables-1"].y.names[0]) == ("Toward Clinic", "Market")


def test_stations_and_ground_tracks(cases):
    plan = {"file": str(cases / "orbits/satellites.tle"), "stations": "stations.csv"}
    Path("stations.csv").write_text("name,latitude,longitude\nKiruna,67.86,20.96\n")
    plot = plots_of({"start": "2026-03-01", "duration": "6h", "plan": plan})["map"]
    assert dots(plot)["Kiruna"] == pytest.approx((20.96, 67.86))
    (track,) = (layer for layer in plot.layers if layer.series == "track")
    highest = {name: max(y for y, own in zip(track.y, track.note, strict=True) if own == name) for name in track.note}
    assert highest["POLAR-1"] > 75 > 55 > highest["TILTED-2"] > 45


@pytest.mark.parametrize(("titles", "label"), [("x,y", "x (metres)"), ("lon,lat", "longitude (degrees east)")])
def test_movement_is_drawn_in_the_units_of_its_file(titles, label):
    Path("walk.csv").write_text(f"node,time,{titles}\na,0,10,20\nb,0,11,21\nb,100,10,20\nb,200,10,20\n")
    plot = plots_of({"duration": 200, "plan": {"file": "walk.csv", "range": 1}})["map"]
    assert plot.x.label == label
    assert dots(plot) == {"a": pytest.approx((10, 20)), "b": pytest.approx((11, 21))}


def test_without_positions_there_is_no_map_and_next_hops_fill_the_time_between_contacts():
    plots = plots_of(ferry("opportunistic") | {"traffic": [{"from": "sensor", "to": "lab"}]})
    assert "map" not in plots
    row = plots["tables-1"].y.names.index("gateway")
    boxes = [
        each
        for layer in plots["tables-1"].layers
        if layer.mark == "boxes"
        for each in zip(layer.x, layer.x2, layer.y, strict=True)
    ]
    # Until its last contact with the ferry ends, at 5h 21min.
    assert sum(x2 - x for x, x2, y in boxes if round(y) == row) == pytest.approx(5.35, abs=0.001)
