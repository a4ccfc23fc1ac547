"""Time and memory of `pdtn contacts` on generated traces of growing length.

python benchmarks/files.py [KIND ...]
"""

import random
import resource
import sys
import tempfile
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

from measuring import measure

LINES = (250_000, 500_000, 1_000_000, 2_000_000)
NODES = 500
FIRST_S = 1_700_000_000


def _date(time_s: int) -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%d %H:%M:%S")


# The header, and the text of one contact. Contacts are unsorted, which is the slowest case.
# Only in `tij-merging` do lines merge, three to a contact, about as in real SocioPatterns traces.
KINDS: dict[str, tuple[str, Callable[[int, int, int], str]]] = {
    "tij": ("", lambda t, a, b: f"{t} {a} {b}\n"),
    "tij-merging": ("", lambda t, a, b: "".join(f"{t + 20 * line} {a} {b}\n" for line in range(3))),
    "csv": ("a,b,start,end\n", lambda t, a, b: f"n{a},n{b},{t}.25,{t + 30}.5\n"),
    "csv-dates": ("a;b;start;end\n", lambda t, a, b: f"n{a};n{b};{_date(t)};{_date(t + 30)}\n"),
    "one": ("", lambda t, a, b: f"{t} CONN {a} {b} up\n{t + 30} CONN {a} {b} down\n"),
}


def write_trace(path: Path, kind: str, lines: int) -> None:
    header, contact = KINDS[kind]
    draws = random.Random(0)
    with path.open("w") as file:
        file.write(header)
        for _ in range(lines // contact(0, 0, 0).count("\n")):
            file.write(contact(FIRST_S + 20 * draws.randrange(100_000), *draws.sample(range(NODES), 2)))


def _children_cpu_s() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def main() -> None:
    print("kind        lines      wall s  CPU s  peak MB")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trace.txt")
        for kind in sys.argv[1:] or KINDS:
            for lines in LINES:
                write_trace(path, kind, lines)
                before_s = _children_cpu_s()
                taken = measure([sys.executable, "-m", "pdtn", "contacts", str(path), "--json"])
                cpu_s, megabytes = _children_cpu_s() - before_s, taken.peak_bytes / 1e6
                print(f"{kind:11} {lines:<10,} {taken.seconds:6.1f} {cpu_s:6.1f} {megabytes:8.0f}", flush=True)


if __name__ == "__main__":
    main()
