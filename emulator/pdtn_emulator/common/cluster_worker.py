"""What a worker of a Dask cluster runs for a sweep. `cluster` is the other side."""

import functools
import gc
import hashlib
import importlib.metadata
import pickle
import threading

from pdtn_emulator.common.shipped_files import package_folder
from pdtn_emulator.common.sweeps import keeping_to, with_traceback_noted

_PACKAGES = ("pdtn_core", "pdtn_agent", "pdtn_emulator")
# Runs share the interpreter's caches and loggers, and two threads would gain nothing.
_ONE_RUN_AT_A_TIME = threading.Lock()


@functools.cache
def build() -> str:
    """The version with a digest of the source, since two checkouts may have one version and give other results."""
    digest = hashlib.sha256()
    for package in _PACKAGES:
        folder = package_folder(package)
        for name in sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*.py")):
            digest.update(f"{name}\0{(folder / name).read_text(encoding='utf-8')}\0".encode())
    return f"{importlib.metadata.version('pdtn')}+{digest.hexdigest()[:8]}"


def work(call: bytes, gc_thresholds: tuple[int, int, int]) -> bytes:
    """Makes a pickled call, and pickles (result, exception). The collector is set as the caller has it, for speed.

    Nothing may fork here: a worker has threads, and as a daemonic process it is refused `multiprocessing`.
    """
    with _ONE_RUN_AT_A_TIME, keeping_to(1):
        own_thresholds = gc.get_threshold()
        gc.set_threshold(*gc_thresholds)
        try:
            return pickle.dumps((pickle.loads(call)(), None))
        except Exception as error:
            return pickle.dumps((None, with_traceback_noted(error)))
        finally:
            gc.set_threshold(*own_thresholds)
