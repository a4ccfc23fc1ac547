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


def learned(trace, training_days=7, days=5, **more):
    return {
        "step": "1h",
        "start": training_days * DAY,
        "duration": days * DAY,
        "learn": {"file": str(trace), "start": 0, "period": "1d"},
        "replay": {"file": str(trace)},
        "routing": {"policy": "ranked"},
        **more,
    }


def traffic(to="p0"):
    return [{"from": name, "to": to, "at": "7d", "every": "12h", "count": 6, "lifetime": "2d"} for name in PEOPLE[1:]]
