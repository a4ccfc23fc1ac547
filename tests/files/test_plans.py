"""The dialects of contact plans."""

import math

import pytest

import pdtn
from pdtn_emulator.contacts.contact_file import Contact
from support.files import read, saved, windows

AMBIGUOUS = "a contact +0 +60 1 2 1000 1\n"


def one_way(start, end, a, b, probability=1, delay=0, rate=None):
    return Contact(start, end, a, b, False, probability, delay, rate)


@pytest.mark.parametrize(
    ("format", "expected"),
    [
        ("ion", one_way(0, 60, "1", "2", rate=1000)),
        ("dtnsim", one_way(0, 60, "1", "2", probability=0.99, rate=1000)),
        ("pycgr", one_way(0, 60, "1", "2", delay=1, rate=1000)),
    ],
)
def test_the_last_number_means_something_else_in_each_tool(format, expected):
    assert read(AMBIGUOUS, format).contacts == [expected]


def test_readings_that_differ_are_refused_by_name():
    with pytest.raises(pdtn.InputError, match=r"(?s)several ways.*ion:.*dtnsim:.*pycgr:"):
        read(AMBIGUOUS)


def test_readings_that_agree_need_no_choice():
    assert read("a contact +0 +60 1 2 1000\n").contacts == [one_way(0, 60, "1", "2", rate=1000)]


def test_ion_times_follow_the_reference():
    plan = "@ 2024/03/01-00:00:00\n@ +100\n@ +100\na contact +0 2024/03/01-01:00:00 1 2 5\n"
    assert windows(plan) == [(1709251400, 1709254800, "1", "2")]


def test_an_ion_range_holds_in_reverse_only_from_the_lesser_node():
    written = "".join(f"a contact +0 +9 {a} {b} 5\n" for a, b in ((2, 10), (10, 2), (3, 4), (4, 3)))
    contacts = read(written + "a range +0 +9 2 10 7\na range +0 +9 4 3 8\n", "ion").contacts
    assert {contact[2:4]: contact.delay_s for contact in contacts} == {
        ("2", "10"): 7,
        ("10", "2"): 7,
        ("3", "4"): 0,
        ("4", "3"): 8,
    }


def test_ion_changes_deletes_and_registers():
    result = read(
        "1 1 ''\ns\na contact -1 -1 9 9 0\na contact +0 +9 1 2 5\na contact +20 +29 1 2 5\n"
        "c contact +0 1 2 8 0.5\nd contact +20 1 2\na plan 2 ltp/2\n"
    )
    assert result.contacts == [one_way(0, 9, "1", "2", probability=0.5, rate=8)]
    assert {reason: each.lines for reason, each in result.skipped.items()} == {
        "a registration": [3],
        "deleted by a later command": [5],
    }


def test_an_unforeseen_contact_happens_but_is_not_routed_on():
    plan = saved("a contact 50 60 1 2 5 0\na ocontact 10 20 2 1 5 0\n")
    scenario = {"step": 1, "duration": 99, "plan": str(plan), "traffic": {"from": "1", "to": "2"}}
    assert pdtn.predict(scenario, "1", "2").arrivals == [(50, 1)]
    assert pdtn.run(scenario, launcher="sim").bundles[0].arrived_at == 10


def test_ccp_has_bits_milliseconds_and_two_way_lines():
    assert read("a fixed x y 8kbit 0 250 0 =\n").contacts == [
        one_way(0, math.inf, a, b, delay=0.25, rate=1000) for a, b in ("xy", "yx")
    ]


def test_a_ccp_loop_repeats_through_the_run():
    plan = saved("s loop 1\na contact 20 30 x y 1mbit 0 0 0\n")
    assert pdtn.predict({"step": 1, "duration": 99, "plan": str(plan)}, "x", "y", at=61).arrivals == [(80, 1)]


@pytest.mark.parametrize(("start", "expected"), [(10, [(20, 30)]), (25, [(25, 30), (50, 55)]), (70, [(80, 90)])])
def test_a_start_alone_takes_one_round_of_a_loop(start, expected):
    rows = pdtn.contacts(saved("s loop 1\na contact 20 30 x y 1mbit 0 0 0\n"), start=start).rows
    assert [(row["start"], row["end"]) for row in rows] == expected


def test_hdtn_has_two_units_of_rate_and_zero_is_unlimited():
    written = [
        f'{{"source": 1.0, "dest": 2, "startTime": {start}, "endTime": 9, {rate}}}'
        for start, rate in enumerate(('"rate": 8', '"rateBitsPerSec": 8', '"rate": 0'))
    ]
    contacts = read(f'{{"contacts": [{", ".join(written)}]}}').contacts
    assert [(contact.a, contact.bytes_per_s) for contact in contacts] == [("1", 1e6), ("1", 1), ("1", None)]


@pytest.mark.parametrize(
    ("plan", "format", "problem"),
    [
        ("a contact +0 +9 1 2 5\na contcat +0 +9 1 2 5\n", None, ":2: .*contcat"),
        ("a contact +0 +9 1 2 5\na contact +0 +9 1 2\n", "ion", ":2: expected a contact START END"),
        ("a contact +0 +9 1 2 5 20\n", "ion", ":1: the confidence 20 is not between"),
        ("a contact 5 9 1 2 5\n", "ion", ":1: '5' is not a time in ION"),
        ("a contact 0 9,5 1 2 5\n", "dtnsim", ":1: .*decimals with a point"),
        ("node 0 a\ncontact 0 1 0 9 1\n", "asabr", ":2: expected contact FROM TO"),
        ('{"contacts": [\n{"source": 1, "dest": 2, "startTime": 0}]}', None, ":2: this contact has no endTime"),
        ('[\n{"source": 1, "dest": 2, "startTime": 0, "endTime": 1, "owtl": 4}]', None, ":2: .*did you mean 'owlt'"),
        ('{"contacts": [\n{"dest": 2,}]}', None, ":2: not valid JSON"),
        ("a contact +0 +9 1 2 5\n", "iom", "unknown format 'iom'.*did you mean 'ion'"),
    ],
)
def test_a_fault_is_named_with_its_line(plan, format, problem):
    with pytest.raises(pdtn.InputError, match=problem):
        read(plan, format)


@pytest.mark.parametrize("start", ["", "1 1 ''\ns\n"])
def test_a_plan_of_loopback_alone_says_so(start):
    with pytest.raises(pdtn.InputError, match="holds no contacts but one of a node with itself"):
        read(start + "a contact +1 +900 1 1 5000\na range +1 +900 1 1 1\n")


@pytest.mark.parametrize("command", ["1 4 ''", '1 4 ""', "1 4 host.ionconfig", "s", "@ +0", "m production 1000"])
def test_ions_own_commands_settle_the_dialect(command):
    result = read(f"{command}\na contact +0 +9 4 6 5\na contact +0 +9 6 4 5\na range +0 +9 6 4 2\n")
    assert (result.format, [contact.delay_s for contact in result.contacts]) == ("ion", [0, 2])


def test_a_dated_start_is_when_ion_starts():
    plan = "a contact +0 2035/01/01-00:00:00 4 6 5\na range +0 2035/01/01-00:00:00 4 6 2\n"
    new_year_s = 2051222400
    assert read(plan, start="2034-12-31").contacts == [one_way(new_year_s - 86400, new_year_s, "4", "6", 1, 2, 5)]
    assert windows(plan, run_start_s=new_year_s - 60) == [(new_year_s - 60, new_year_s, "4", "6")]
    assert windows("a contact +0 +9 4 6 5\n", run_start_s=new_year_s) == [(0, 9, "4", "6")]
    with pytest.raises(pdtn.InputError, match="give that date with --start"):
        read(plan, "ion", run_start_s=0)


@pytest.mark.parametrize(
    "details",
    [
        "evl 2000 3",
        "pbqd 2000 3 10 20 30",
        "2000 3 10 20 30",
        "seg rate [10 20 5000, 20 50 1000] delay [10 30 3, 30 50 9]",
        "\n  rate 10 30 4000\n  delay 10 50 3",
    ],
)
def test_an_asabr_contact_may_name_its_manager(details):
    plan = f"node 0 alpha\nenode 1 beta\ncontact 0 1 10 50 {details}\n"
    assert read(plan).contacts == [one_way(10, 50, "0", "1", delay=3, rate=2000)]


@pytest.mark.parametrize(
    ("plan", "format"),
    [
        ("a contact +0 +50 1 2 8000 1 0 0\na contact +0 +50 2 1 8000 100.0 0 0\n", None),
        ("a contact +0 +50 1 2 8000 0.5 0 0\na contact +0 +50 2 1 8000 1 0 0\n", "pons"),
        ("src,dst,start,end,bw,loss\n1,2,0,50,8000,0\n2,1,0,50,8000,1.0\n", None),
    ],
)
def test_a_contact_that_loses_every_packet_is_none(plan, format):
    result = read(plan, format)
    assert (result.contacts, list(result.skipped)) == ([one_way(0, 50, "1", "2", rate=1000)], ["loses every packet"])


def test_a_loss_of_one_may_be_a_percent_or_all():
    plan = "a contact +0 +50 1 2 8000 1 0 0\n"
    guessed = read(plan)
    assert guessed.contacts and "a loss of 1 is taken as one packet in 100" in " ".join(guessed.notes)
    assert windows(plan, "ccp") == [(0, 50, "1", "2")]


def test_a_lost_contact_still_counts_toward_the_loop():
    assert read("s loop 1\na contact 0 10 x y 1mbit 0 0 0\na contact 10 60 x y 1mbit 100 0 0\n").period_s == 60


def graph(contact, vertices='{"Hill": ["cube"], "cube": [], "hill": []}'):
    return f'{{"vertices": {vertices}, "edges": [\n{{"vertices": ["Hill", "cube"], "contacts": [{contact}]}}]}}'


@pytest.mark.parametrize(
    ("details", "chance"),
    [
        ("[[0.0, 0.5, [[100.0, 9600, 2.0]]], [50, 0.9, [[100, 1, 1]]]]", 0.5),
        ("[[100, 9600, 0.0, 2]]", 1),
        ("[[0, 4800, 0, 2], [300, 19200, 0, 5], [400, 1, 0, 1]]", 1),
        ("[[0, 2880000]], 0.5, 2", 0.5),
        ("9600, 1e-6, 2", 1),
    ],
)
def test_each_version_of_tvg_gives_the_same_contact(details, chance):
    result = read(graph(f'["Hill", "cube", 100.0, 400.0, {details}]'))
    assert result.contacts == [one_way(100, 400, "Hill", "cube", chance, 2, 1200)]
    assert (result.format, result.nodes()) == ("tvg", {"Hill", "hill", "cube"})


def test_a_legacy_tvg_is_two_way_and_a_graph_without_rates_unlimited():
    assert read(graph("[100, 400, 0.5]", '["Hill", "cube"]')).contacts == [Contact(100, 400, "Hill", "cube", True, 0.5)]
    assert read(graph('["Hill", "cube", 1, 4, [[0, 0.0, 0, 0]]]')).contacts == [one_way(1, 4, "Hill", "cube")]


@pytest.mark.parametrize(
    "contact", ['["a", "b", 1]', '["a", "b", 1, 4, []]', '["a", "b", 1, 4, [[1, 2]]]', "{}", "null"]
)
def test_a_tvg_contact_of_no_known_shape_is_refused(contact):
    with pytest.raises(pdtn.InputError, match=":2: "):
        read(graph(contact))
