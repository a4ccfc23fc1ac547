"""Wall time and peak memory of a whole command, with all the processes that it starts."""

import contextlib
import subprocess
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass

import psutil

# Reading PSS walks every page table, so sampling may take only this share of the time.
_SAMPLING_SHARE = 0.03


@dataclass(frozen=True)
class Measurement:
    seconds: float
    peak_bytes: int
    output: str


def _proportional_bytes(parent: psutil.Process) -> int:
    total = 0
    with contextlib.suppress(psutil.Error):
        for process in (parent, *parent.children(recursive=True)):
            with contextlib.suppress(psutil.Error):
                total += process.memory_full_info().pss
    return total


def measure(command: Sequence[str]) -> Measurement:
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as output:
        began, peak_bytes = time.monotonic(), 0
        process = subprocess.Popen(command, stdout=output, cwd=folder)
        watched = psutil.Process(process.pid)
        while process.poll() is None:
            sampled = time.thread_time()
            peak_bytes = max(peak_bytes, _proportional_bytes(watched))
            resume_at = time.monotonic() + max(0.02, (time.thread_time() - sampled) / _SAMPLING_SHARE)
            while process.poll() is None and time.monotonic() < resume_at:
                time.sleep(0.005)
        seconds = time.monotonic() - began
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        output.seek(0)
        return Measurement(seconds, peak_bytes, output.read())
