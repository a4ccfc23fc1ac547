"""A run and its report say what `pdtn check` warns of."""

import html

import pdtn

SHORT_STOPS = {
    "step": "1min",
    "duration": "1h",
    "routing": {"policy": "ranked"},
    "links": [
        {"between": ["stop", "bus"], "rate": "1kB/s", "windows": [{"start": 70, "end": 100}]},
        {"between": ["depot", "shed"], "profile": 1},
    ],
    "traffic": [
        {"from": "stop", "to": "bus", "size": "1MB"},
        {"from": "stop", "to": "depot"},
        {"from": "stop", "to": "bus", "at": "2h"},
    ],
}


def test_each_warning_is_given_once():
    warnings = pdtn.check(SHORT_STOPS).warnings
    result = pdtn.run(SHORT_STOPS, launcher="sim")
    page = html.unescape((result.folder / "report.html").read_text())
    for words in ("outside the run", "routing loses", "unreachable", "too large"):
        (warning,) = (each for each in warnings if words in each)
        assert [note for note in result.notes if words in note] == [warning]
        assert page.count(warning) == 1
