"""A made-up office trace: teams that meet in working hours, five days a week."""

import random
from itertools import combinations

from support.answers import DAY

PEOPLE = [f"p{number}" for number in range(16)]


def office_contacts(days, seed=0, people=PEOPLE):
    """(a, b, start, end). Each person is away on one day in six."""
    dice, contacts = random.Random(seed), []
    for day in (day for day in days if day % 7 < 5):
        present = [(number // 4, name) for number, name in enumerate(people) if dice.random() > 1 / 6]
        for (team, a), (other_team, b) in combinations(present, 2):
            for hour in range(9, 17):
                if dice.random() < (0.12 if team == other_team else 0.006):
                    start_s = day * DAY + hour * 3600 + dice.randrange(3000)
                    contacts.append((a, b, start_s, start_s + 120))
    return contacts


def write_trace(path, contacts):
    path.write_text("a,b,start,end\n" + "".join(",".join(map(str, contact)) + "\n" for contact in contacts))
    return path
