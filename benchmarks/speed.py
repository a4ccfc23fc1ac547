"""Wall time and peak memory of whole commands, at ten times the size too, and if asked beside another commit's."""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from measuring import Measurement, measure
from workloads import Growth, Work, all_growth, all_work

ROOT = Path(__file__).resolve().parents[1]


def checked_out(commit: str, folder: Path) -> Path:
    """With its source compiled, as an installed one is."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit], check=True, capture_output=True).stdout
    folder.mkdir()
    subprocess.run(["tar", "--extract", "--directory", folder], input=archive, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    return folder


@functools.cache
def measure_at(checkout: Path, arguments: tuple[object, ...]) -> Measurement:
    os.environ["PYTHONPATH"] = os.pathsep.join(str(checkout / each) for each in (".", "core", "agent", "emulator"))
    return measure([sys.executable, *map(str, arguments)])


def summary_of(taken: Measurement) -> dict[str, object]:
    return json.loads(taken.output) if taken.output.startswith("{") else {}


def described(taken: Measurement) -> str:
    line, summary = f"{taken.seconds:7.2f} s {taken.peak_bytes / 1e6:6.0f} MB", summary_of(taken)
    if "delivered" in summary:
        line += f"  {summary['delivered']:,} delivered in {summary['transmissions']:,} transmissions"
    if (routing := summary.get("convergence")) and routing["messages"]:
        sent, dense = (routing[key] / summary["nodes"] / 1e6 for key in ("bytes", "dense_bytes"))
        line += f"; converged in {routing['seconds']:.1f} s, with {sent:.3f} MB a node against {dense:.3f} MB dense"
    return line


def print_work(work: Work, earlier: Path | None) -> None:
    now = measure_at(ROOT, work.arguments)
    print(f"{work.name:24} {described(now)}", flush=True)
    if earlier and work.is_compared:
        before = measure_at(earlier, work.arguments)
        print(f"{'  at ' + earlier.name:24} {described(before)}")
        is_same = summary_of(now).get("delivered") == summary_of(before).get("delivered")
        print(f"  {before.seconds / now.seconds:.1f} times as fast{'' if is_same else ', BUT DELIVERIES DIFFER'}")


def print_growth(growth: Growth) -> None:
    small, large = measure_at(ROOT, growth.small), measure_at(ROOT, growth.large)
    print(f"{growth.name:24} {described(small)}\n{'  ten times as large':24} {described(large)}")
    time, memory = large.seconds / small.seconds, large.peak_bytes / small.peak_bytes
    print(f"  {time:.1f} times the time, and {memory:.1f} times the memory", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the work whose name holds one of these")
    parser.add_argument("--against", help="a commit to compare with")
    parser.add_argument("--no-growth", action="store_true", help="leave out the tenfold runs")
    asked = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"

    def is_asked(name: str) -> bool:
        return not asked.names or any(each in name for each in asked.names)

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        earlier = checked_out(asked.against, folder / asked.against) if asked.against else None
        # numba compiles once for each installation, which is not a cost of any one run.
        subprocess.run(
            [
                sys.executable,
                "-c",
                "from pdtn_core.routing.kernels import switch_on; switch_on(); switch_on('scheduled')",
            ],
            check=True,
        )
        for work in all_work(folder):
            if is_asked(work.name):
                print_work(work, earlier)
        for growth in () if asked.no_growth else all_growth(folder):
            if is_asked(growth.name):
                print_growth(growth)


if __name__ == "__main__":
    main()
