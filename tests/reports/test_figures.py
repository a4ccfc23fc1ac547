"""`pdtn report`, and its plots as files."""

from pathlib import Path
from xml.etree import ElementTree

import pytest

import pdtn
from support.command import csv_rows, pdtn_command


def test_each_plot_is_written_with_its_numbers():
    result = pdtn.run("paper", launcher="sim", trials=50, out="out")
    figures = pdtn.report("out", figures="figures").figures
    assert {"delay-1", "distribution-1", "tables-1", "network", "convergence"} <= {each.svg.stem for each in figures}
    for each in figures:
        assert ElementTree.parse(each.svg).getroot().tag.endswith("svg")
        assert each.pdf.read_bytes().startswith(b"%PDF")
        assert csv_rows(each.csv)
    last = {row["series"]: float(row["delivered"]) for row in csv_rows("figures/delay-1.csv")}
    assert (last["predicted"], last["observed"]) == (45 / 64, result.delivered / 50)


def test_names_are_neither_tex_nor_formulas():
    links = [{"between": ["=1+1", "$\\bad{$"], "profile": 0.9}]
    scenario = {"step": 1, "duration": 3, "links": links, "traffic": [{"from": "=1+1", "to": "$\\bad{$"}]}
    pdtn.report(pdtn.run(scenario, launcher="sim").folder, figures="figures")
    assert "$\\bad{$" in "".join(ElementTree.parse("figures/network.svg").getroot().itertext())
    assert {row["node"] for row in csv_rows("figures/tables-1.csv")} == {"'=1+1"}


def test_a_comparisons_plot_holds_its_means():
    result = pdtn.compare("paper", ["ranked", "epidemic"], trials=20, out="out")
    pdtn.report("out", figures="figures")
    points = {
        row["series"]: float(row["delivered"]) for row in csv_rows("figures/trade.csv") if row["mark"] == "points"
    }
    assert points == pytest.approx({group.policy: group.delivery.mean for group in result.groups})


@pytest.mark.parametrize(("file", "complaint"), [("detail.json.gz", "cannot read"), ("summary.json", "cannot read")])
def test_a_damaged_folder_is_named(file, complaint):
    pdtn.run("paper", launcher="sim", out="out")
    Path("out", file).write_text("{")
    assert f"{complaint} out/{file}" in pdtn_command("report", "out", status=2).stderr
