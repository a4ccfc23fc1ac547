"""How much `--live` slows a run while Chromium shows its page: the quickest of several runs each way, taken in turn."""

import re
import shutil
import subprocess
import sys
import tempfile
import time

from playwright.sync_api import Page, sync_playwright
from reference_data import CASES

RUNS = 5
WORK = {
    "217 nodes, epidemic": (CASES / "office15.yaml", "--policy", "epidemic"),
    "a stream over four nodes": (CASES / "load/stream.yaml", "--policy", "ranked"),
}


def seconds(arguments: tuple[object, ...], page: Page | None) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "pdtn", "run", *map(str, arguments), "--launcher", "sim", "--out", folder]
        began = time.monotonic()
        with subprocess.Popen(
            command + ["--live"] * bool(page), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        ) as run:
            if page:
                page.goto(re.search(r"http://\S+", run.stderr.readline())[0])
            if run.wait():
                sys.exit(run.stderr.read())
        return time.monotonic() - began


def main() -> None:
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=shutil.which("chromium")) as browser,
    ):
        page = browser.new_page()
        for name, arguments in WORK.items():
            pairs = [(seconds(arguments, None), seconds(arguments, page)) for _ in range(RUNS)]
            plain, live = map(min, zip(*pairs, strict=True))
            print(f"{name:26} {plain:5.2f} s, and {live:5.2f} s with the page: {live / plain - 1:+.0%}", flush=True)


if __name__ == "__main__":
    main()
