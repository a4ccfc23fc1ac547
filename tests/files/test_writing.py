"""`pdtn contacts`: what it says, and that a written file reads back."""

import math
from pathlib import Path

import pytest

import pdtn
from pdtn_core.contacts.links import Risk
from pdtn_emulator.contacts import read_contacts
from pdtn_emulator.contacts.contact_file import Contact, ReadOptions, joined
from pdtn_emulator.contacts.writers import Export, write_contacts
from support.command import pdtn_command, pdtn_json
from support.files import saved

NAMES = ["no", "010", "10", "Liège/2", "=1+1", "'=x", "#x", 'a "b', "x, y; z", "a", "start"]


def spans_of(path):
    return read_contacts(Path(path), None, ReadOptions()).contacts


def written_and_read(contacts, format):
    export = Export(contacts)
    write_contacts(Path("copy"), format, export, overwrites=True)
    return spans_of("copy"), export.notes


def directed(contacts):
    both = [each for s in contacts for each in ([s, s._replace(a=s.b, b=s.a)] if s.two_way else [s])]
    return joined(contact._replace(two_way=False, is_foreseen=True) for contact in both)


@pytest.mark.parametrize("format", ["csv", "one", "ion"])
@pytest.mark.parametrize("origin", [0, -20, 1709285400])
def test_odd_names_dates_and_endless_contacts_survive(format, origin):
    contacts = [Contact(origin + at, origin + at + 5, name, "~") for at, name in enumerate(NAMES)]
    contacts.append(Contact(origin + 50, math.inf, "a", "no"))
    assert directed(written_and_read(contacts, format)[0]) == directed(contacts)


@pytest.mark.parametrize("format", ["csv", "one"])
def test_fractions_and_instants_survive(format):
    contacts = [Contact(1.234, 10.000001, "1", "2"), Contact(10.000001, 10.000001, "1", "2")]
    assert written_and_read(contacts, format) == (contacts, [])


def test_a_risk_whose_name_holds_a_separator_stays_one_risk():
    risks = Risk("weather at Kiruna, SE"), Risk("power")
    (contact,), notes = written_and_read([Contact(0, 5, "a", "b", risks=risks)], "csv")
    assert [risk.name for risk in contact.risks] == ["weather at Kiruna SE", "power"]
    assert "written as a space" in notes[0]


def test_ion_says_what_it_rounds():
    contacts, notes = written_and_read([Contact(0.6, 1.2, "1", "2", False, 0.5, 1.4, 0.2)], "ion")
    assert contacts == [Contact(1, 2, "1", "2", False, 0.5, 1, 1)]
    assert len(notes) == 2


def test_public_data_keeps_all_that_each_format_can_hold(shared):
    for path in [*(shared / "data/plans").iterdir(), shared / "data/traces/workplace_InVS_tij.dat.zip"]:
        contacts = spans_of(path)
        assert written_and_read(contacts, "csv") == (contacts, [])
        whole = [contact._replace(delay_s=round(contact.delay_s)) for contact in contacts]
        for_ion, notes = written_and_read(contacts, "ion")
        is_cut = any("one contact of a pair at a time" in note for note in notes)
        assert (directed(for_ion) == directed(whole)) != is_cut
        bare = [Contact(*contact[:4]) for contact in contacts]
        assert directed(written_and_read(contacts, "one")[0]) == directed(bare)


@pytest.mark.parametrize("format", ["csv", "one", "ion"])
def test_a_trials_contacts_replay_to_the_same_arrivals(format):
    scenario = {"step": "1h", "duration": "1d", "routing": {"policy": "epidemic"}}
    traffic = {"pattern": "random", "count": 20}
    topology = {"kind": "ring", "nodes": 6, "profile": 0.2}
    first = pdtn.run(scenario | {"topology": topology, "traffic": traffic}, launcher="sim", trials=2, out="run")
    pdtn.contacts("run", trial=1, out="copy", to=format)
    again = pdtn.run(scenario | {"replay": "copy", "traffic": "copy" if format == "one" else traffic}, launcher="sim")
    arrivals = [[each.arrived_at for each in first.bundles if each.trial == trial] for trial in (0, 1)]
    assert [each.arrived_at for each in again.bundles] == arrivals[1] != arrivals[0]


def test_the_command_says_what_was_read_and_skipped():
    saved("wer;wen;ab;bis\nx;y;1500;2500\nx;x;0;1\n")
    arguments = "contacts", "file.txt", "--columns", "a=wer,b=wen,start=ab,end=4", "--time-unit", "ms"
    expected = {"format": "csv", "nodes": 2, "contacts": 1, "start": 1.5, "end": 2.5, "skipped": 1}
    assert pdtn_json(*arguments).items() >= expected.items()
    said = pdtn_command(*arguments, "--out", "copy.csv").stdout
    assert "Skipped 1: a node in contact with itself (line 3)" in said
    assert Path("copy.csv").read_text() == "a,b,start,end\nx,y,1.5,2.5\n"


def test_no_file_is_replaced_unasked():
    source, other = saved("x y 1 2\n", "in.csv"), saved("mine", "other.csv")
    with pytest.raises(pdtn.InputError, match="--force"):
        pdtn.contacts(source, out=other)
    with pytest.raises(pdtn.InputError, match="the file that is read"):
        pdtn.contacts(source, out=source, force=True)
    assert (source.read_text(), other.read_text()) == ("x y 1 2\n", "mine")
    pdtn.contacts(source, out=other, force=True)
    assert spans_of(other) == spans_of(source)
