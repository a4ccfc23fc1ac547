"""The paper's network and its right answers."""

DAY = 86400
PAPER_TABLES = {
    "a": [(0, 3, ["b"]), (3, 5, ["d"])],
    "b": [(0, 2, ["d"]), (2, 5, ["c"])],
    "c": [(0, 7, ["e"])],
    "d": [(0, 6, ["e"])],
}


def in_days(tables):
    return {
        node: [(each["start"] / DAY, each["end"] / DAY, each["next_hops"]) for each in intervals]
        for node, intervals in tables.items()
    }


def sampling_error(probability, count):
    """Four standard deviations."""
    return 4 * (probability * (1 - probability) / count) ** 0.5
