"""The contact plans of DtnSim and pyCGR."""

from pdtn_core.errors import InputError
from pdtn_emulator.contacts.contact_file import Contact, ContactFile, ReadOptions
from pdtn_emulator.contacts.ranges import Ranges, apply_ranges
from pdtn_emulator.contacts.statements import amount, expect, node, obey, seconds


def _window(start: str, end: str, a: str, b: str) -> tuple[float, float, str, str]:
    return seconds(start, "start"), seconds(end, "end"), node(a), node(b)


def read_dtnsim(result: ContactFile, text: str, options: ReadOptions) -> None:
    ranges: Ranges = {}

    def act(line: int, words: list[str]) -> None:
        if words[0] == "m":
            return
        noun = words[1].lower() if words[1:] else ""
        if noun not in ("contact", "ocontact", "range", "orange"):
            raise InputError(f"DtnSim has no command a {noun}")
        if noun.endswith("range"):
            expect(words, 7, 8, f"a {noun} START END A B SECONDS")
            start_s, end_s, a, b = _window(*words[2:6])
            ranges.setdefault((a, b), []).append((start_s, end_s, seconds(words[6], "light time")))
            return
        expect(words, 7, 8, f"a {noun} START END FROM TO RATE [FAILURE]")
        failure = amount(words[7], "failure") if words[7:] else 0.0
        if failure > 100:
            raise InputError(f"the failure {words[7]} is not between 0 and 100 percent")
        chance, is_foreseen = round(1 - failure / 100, 12), noun == "contact"
        rate = amount(words[6], "rate")
        start_s, end_s, a, b = _window(*words[2:6])
        contact = Contact(
            start_s, end_s, a, b, two_way=not is_foreseen, probability=chance, bytes_per_s=rate, is_foreseen=is_foreseen
        )
        result.add(line, contact, states_chance=bool(words[7:]))

    obey(result, text, ("a", "m"), act)
    apply_ranges(result, ranges, {(b, a): each for (a, b), each in ranges.items()})


def read_pycgr(result: ContactFile, text: str, options: ReadOptions) -> None:
    def act(line: int, words: list[str]) -> None:
        if len(words) != 8 or words[1].lower() != "contact":
            raise InputError("expected a contact START END FROM TO RATE LIGHT-TIME")
        delay_s, rate = seconds(words[7], "light time"), amount(words[6], "rate")
        result.add(line, Contact(*_window(*words[2:6]), two_way=False, delay_s=delay_s, bytes_per_s=rate))

    obey(result, text, ("a",), act)
