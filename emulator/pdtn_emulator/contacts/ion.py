"""ION's contact plans: ionadmin's commands, perhaps among those of its other programs."""

import math
import re

from pdtn_core.contacts.grid import instant
from pdtn_core.errors import InputError
from pdtn_emulator.common.values import looks_like_date, misspelling, parse_time
from pdtn_emulator.common.wording import counted, exact_moment, is_date
from pdtn_emulator.contacts.contact_file import Contact, ContactFile, ReadOptions
from pdtn_emulator.contacts.ranges import Ranges, apply_ranges
from pdtn_emulator.contacts.remarks import MARK, remarks_in
from pdtn_emulator.contacts.statements import amount, expect, node, obey, seconds

# ION has no unlimited rate and no endless contact, so a file that pdtn writes uses this number and says so.
BOUNDLESS = 299_999_999
BOUNDLESS_REMARK = f"{MARK} as a rate or an end, {BOUNDLESS} stands for no bound"
_VERBS = {*"abcdeghiklmnqrstuvwx1@^?!"}
_DATED_WINDOW = re.compile(r"(?im)^[ \t]*(?:@|a[ \t]+(?:contact|range)(?:[ \t]+\S+)?)[ \t]+\d{4}[-/.]\d")


def read_ion(result: ContactFile, text: str, options: ReadOptions) -> None:
    # Times that count from ION's start can stand beside dates only if that start has a date.
    start_s = options.run_start_s if options.start is None else options.start_s()
    is_anchored = start_s is not None and is_date(start_s) and bool(_DATED_WINDOW.search(text))
    plan = _Plan(result, text, start_s if is_anchored else None)
    obey(result, text, _VERBS, plan.act)
    plan.finish()


class _Plan:
    """The plan as ionadmin would hold it after each command, since a later command may change or delete a contact.

    Nothing reaches the result until `finish`. Times are either all dates or all counted from ION's start.
    """

    def __init__(self, result: ContactFile, text: str, now_s: float | None) -> None:
        self._result = result
        self._now_s = now_s
        self._remarks = remarks_in(text)
        self._boundless = BOUNDLESS if BOUNDLESS_REMARK in text else None
        self._reference_s = 0.0
        self._is_reference_dated = False
        self._is_dated: bool | None = None
        # By direction and start, which is how later commands refer to them.
        self._contacts: dict[tuple[str, str], dict[float, list[tuple[int, Contact]]]] = {}
        self._ranges: Ranges = {}
        self._other_commands = 0

    def act(self, line: int, words: list[str]) -> None:
        verb, noun = words[0], words[1].lower() if len(words) > 1 else ""
        if verb == "@":
            self._set_reference(words)
        elif (verb, noun) == ("a", "contact"):
            self._add_contact(line, words)
        elif (verb, noun) == ("a", "range"):
            expect(words, 7, 7, "a range START END A B SECONDS")
            each = self._time(words[2]), self._time(words[3]), seconds(words[6], "light time")
            self._ranges.setdefault((node(words[4]), node(words[5])), []).append(each)
        elif (verb, noun) == ("c", "contact"):
            expect(words, 6, 7, "c contact START FROM TO RATE [CONFIDENCE]")
            self._change_contact(line, words)
        elif verb == "d" and noun in ("contact", "range"):
            expect(words, 5, 5, f"d {noun} START FROM TO")
            self._delete(line, noun, words)
        elif verb not in "il" and misspelling(noun, ("contact", "range")):
            raise InputError(f"ION has no command {verb} {noun}")
        else:
            self._other_commands += 1

    def _set_reference(self, words: list[str]) -> None:
        expect(words, 2, 2, "@ TIME")
        if words[1].startswith("+"):
            self._reference_s += seconds(words[1], "time")
        else:
            self._is_reference_dated = words[1] != "0"
            self._reference_s = self._date(words[1]) if self._is_reference_dated else 0.0

    def _date(self, word: str) -> float:
        if not looks_like_date(word):
            raise InputError(f"{word!r} is not a time in ION; write +SECONDS or yyyy/mm/dd-hh:mm:ss")
        return parse_time(word)

    def _time(self, word: str) -> float:
        if word == f"+{BOUNDLESS}" and self._boundless:
            return math.inf
        is_relative = word.startswith("+")
        time_s = instant(self._reference_s + seconds(word, "time")) if is_relative else self._date(word)
        is_dated = self._is_reference_dated or not is_relative
        if not is_dated and self._now_s is not None:
            self._result.note_once(f"ION is taken to start at {exact_moment(self._now_s)}, the start that was given")
            time_s, is_dated = instant(self._now_s + time_s), True
        if self._is_dated not in (None, is_dated):
            raise InputError(
                "dates are mixed with times that count from when ION starts; "
                "give that date with --start (`start:` in a scenario), or set it with @ first"
            )
        self._is_dated = is_dated
        return time_s

    def _rate_and_confidence(self, words: list[str]) -> tuple[float | None, float]:
        rate, confidence = amount(words[0], "rate"), amount(words[1], "confidence") if words[1:] else 1.0
        if confidence > 1:
            raise InputError(f"the confidence {words[1]} is not between 0 and 1")
        return None if rate == self._boundless else rate, confidence

    def _add_contact(self, line: int, words: list[str]) -> None:
        expect(words, 7, 8, "a contact START END FROM TO RATE [CONFIDENCE]")
        a, b = node(words[4]), node(words[5])
        self._result.count_nodes(a, b)
        if words[2] in ("0", "-1"):
            self._result.skip(line, "a hypothetical contact" if words[2] == "0" else "a registration")
            self._result.declared_nodes |= {a, b}
            return
        rate, confidence = self._rate_and_confidence(words[6:])
        contact = Contact(
            self._time(words[2]), self._time(words[3]), a, b, two_way=False, probability=confidence, bytes_per_s=rate
        )
        if words[7:]:
            self._result.note_stated(contact)
        self._contacts.setdefault((a, b), {}).setdefault(contact.start_s, []).append((line, contact))

    def _change_contact(self, line: int, words: list[str]) -> None:
        found = self._contacts.get((node(words[3]), node(words[4])), {}).get(self._time(words[2]), [])
        rate, confidence = self._rate_and_confidence(words[5:])
        if not found:
            self._result.skip(line, "changes a contact that was not added")
        for index, (added_at, contact) in enumerate(found):
            probability = confidence if words[6:] else contact.probability
            found[index] = added_at, contact._replace(bytes_per_s=rate, probability=probability)
            if words[6:]:
                self._result.note_stated(found[index][1])

    def _delete(self, line: int, noun: str, words: list[str]) -> None:
        if words[2] in ("0", "-1"):
            return
        pair, start_s = (node(words[3]), node(words[4])), None if words[2] == "*" else self._time(words[2])
        if noun == "range":
            self._ranges[pair] = [each for each in self._ranges.get(pair, ()) if start_s not in (None, each[0])]
            return
        by_start = self._contacts.get(pair, {})
        deleted = [each for key in (list(by_start) if start_s is None else [start_s]) for each in by_start.pop(key, ())]
        for added_at, _ in deleted:
            self._result.skip(added_at, "deleted by a later command")
        if not deleted:
            self._result.skip(line, "deletes a contact that was not added")

    def finish(self) -> None:
        result = self._result
        for line, contact in sorted(each for own in self._contacts.values() for same in own.values() for each in same):
            result.add(line, contact)
        implied = {(b, a): each for (a, b), each in self._ranges.items() if (len(a), a) < (len(b), b)}
        apply_ranges(result, self._ranges, implied)
        result.contacts = self._remarks.restored(result.contacts)
        if self._other_commands:
            result.notes.append(f"passed over {counted(self._other_commands, 'command')} on other matters")
