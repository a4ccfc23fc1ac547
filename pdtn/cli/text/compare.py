"""A comparison as text."""

from collections.abc import Callable, Iterator

from pdtn_emulator.comparing.comparison import CompareResult
from pdtn_emulator.comparing.estimates import Estimate, Group
from pdtn_emulator.wording import counted, noted, percent, size, table

_UNITS_S = {"d": 86400, "h": 3600, "min": 60}


def compare_lines(result: CompareResult) -> Iterator[str]:
    groups, keys = result.groups, list(result.groups[0].setting)
    longest_s = max(group.delay.mean or 0 for group in groups)
    unit, unit_s = next(((name, size_s) for name, size_s in _UNITS_S.items() if longest_s >= 2 * size_s), ("s", 1))
    has_sizes = any(group.peak_storage_bytes.mean for group in groups)

    def row(group: Group) -> list[object]:
        return [
            group.policy,
            *group.setting.values(),
            _shown(group.delivery, percent),
            _shown(group.delay, lambda seconds: f"{seconds / unit_s:.1f}"),
            _shown(group.transmissions, "{:.1f}".format),
            _shown(group.peak_storage_bytes, size) if has_sizes else _shown(group.peak_storage_copies, "{:.0f}".format),
        ]

    storage = "peak storage" if has_sizes else "peak storage (copies)"
    yield f"{result.scenario}: {counted(len(result.rows), 'run')}\n"
    header = ["policy", *keys, "delivered", f"delay ({unit})", "transmissions per bundle", storage]
    yield from table([header, *map(row, groups)], left_columns=1 + len(keys))
    yield ""
    for over in dict.fromkeys(group.interval_over for group in groups):
        yield f"In brackets: 95% intervals over {over}."
    yield from noted(result.notes)
    yield f"Folder: {result.folder}"


def _shown(estimate: Estimate, text: Callable[[float], str]) -> str:
    if estimate.mean is None:
        return "–"
    return text(estimate.mean) + (f" ({'–'.join(map(text, estimate.interval))})" if estimate.interval else "")
