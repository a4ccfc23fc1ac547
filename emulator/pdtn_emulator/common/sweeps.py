"""Sweeps: the settings that `--vary` stands for, and working through them on every core or on a cluster.

Workers on this machine are forked, so that a user's script needs no `__main__` guard and a job may be a closure.
"""

import itertools
import multiprocessing
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any, Protocol, TypeVar

from pdtn_core.errors import InputError, RunError
from pdtn_emulator.common import limits
from pdtn_emulator.common.progress import progress

Item = TypeVar("Item")
Result = TypeVar("Result")
Vary = Mapping[str, Iterable[object]] | None
_TIDYING_S = 5.0
_KILLED = "a worker process was killed, perhaps for want of memory"
_allowed_cores = ContextVar("allowed_cores", default=sys.maxsize)


class Cluster(Protocol):
    """Workers that share neither memory nor files with this process. `cluster.connected` gives one."""

    def results(
        self, call_of: Callable[[int], Callable[[], Result]], count: int, fills_machine: bool
    ) -> Iterator[tuple[int, Result]]: ...


def check_run_count(runs: int) -> None:
    if runs > limits.SWEEP_RUNS:
        raise InputError(
            f"the sweep has more runs than the limit of {limits.SWEEP_RUNS:,}: "
            "there is one for every setting, seed, and policy or destination"
        )


def settings_of(vary: Vary, runs_each: int = 1) -> list[dict[str, object]]:
    """Every combination of values, as overrides, with the last key changing fastest. Without keys, one empty one."""
    choices, runs = {}, runs_each
    check_run_count(runs)
    for key, values in (vary or {}).items():
        is_list = isinstance(values, Iterable) and not isinstance(values, str)
        # The values may be a huge range, or have no end.
        choices[key] = list(itertools.islice(values, limits.SWEEP_RUNS + 1)) if is_list else []
        if not choices[key]:
            raise InputError(f"{key} needs a list of values to vary over")
        runs *= len(choices[key])
        check_run_count(runs)
    return [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]


def usable_cores() -> int:
    """In a sweep's worker, only its share. Forking after numpy has run is safe on Linux only, so elsewhere 1."""
    if sys.platform != "linux" or not hasattr(os, "fork") or not hasattr(os, "sched_getaffinity"):
        return 1
    return min(len(os.sched_getaffinity(0)), _allowed_cores.get())


@contextmanager
def keeping_to(cores: int) -> Iterator[None]:
    token = _allowed_cores.set(cores)
    try:
        yield
    finally:
        _allowed_cores.reset(token)


def parallel_map(
    job: Callable[[Item], Result],
    items: Sequence[Item],
    label: str,
    shows_progress: bool = False,
    cluster: Cluster | None = None,
) -> list[Result]:
    """`job` of each item, in order. Results must pickle, and for a cluster the job and the items too.

    The first exception ends the sweep and is raised here.
    """
    return parallel_calls(lambda index: partial(job, items[index]), len(items), label, shows_progress, cluster)


def parallel_calls(
    call_of: Callable[[int], Callable[[], Result]],
    count: int,
    label: str,
    shows_progress: bool = False,
    cluster: Cluster | None = None,
    fills_machine: bool = False,
) -> list[Result]:
    """As `parallel_map`, for calls that are put together only when their turn comes.

    `call_of` runs on this machine, so it may read files. With `fills_machine`, a machine makes one call at a time.
    """
    forks = 1 if cluster or fills_machine else min(usable_cores(), count)

    def in_worker(index: int) -> Result:
        with keeping_to(usable_cores() // forks):
            return call_of(index)()

    results: dict[int, Result] = {}
    # The workers come first, since the progress bar starts a thread.
    with _workers(in_worker, forks if forks > 1 else 0) as workers, progress(label, count, shows_progress) as advance:
        if cluster:
            finished = cluster.results(call_of, count, fills_machine)
        else:
            finished = _dealt(workers, count) if workers else ((index, call_of(index)()) for index in range(count))
        for index, result in finished:
            results[index] = result
            advance(len(results))
    return [results[index] for index in range(count)]


def with_traceback_noted(error: Exception) -> Exception:
    """For sending to another process, since a traceback does not pickle."""
    error.add_note(f"In a worker process:\n{''.join(traceback.format_exception(error))}")
    return error


@contextmanager
def in_background(job: Callable[[], Result], is_wanted: bool) -> Iterator[Callable[[], Result]]:
    """Yields a function that waits for the result. With no core to spare, that function does the job."""
    with _workers(lambda _: job(), int(is_wanted and usable_cores() > 1)) as workers:
        for worker in workers:
            worker.send(0)
        yield (lambda: _result_from(workers[0])) if workers else job


def _result_from(worker: Connection) -> Any:
    try:
        result, error = worker.recv()
    except (EOFError, ConnectionError):
        raise RunError(_KILLED) from None
    if error:
        raise error
    return result


def _dealt(workers: list[Connection], count: int) -> Iterator[tuple[int, Any]]:
    """Hand each index to whichever worker is idle, and yield (index, result) as the results come."""
    idle, undone = list(workers), iter(range(count))
    busy: dict[Any, int] = {}
    for _ in range(count):
        try:
            while idle and (index := next(undone, None)) is not None:
                idle[-1].send(index)
                busy[idle.pop()] = index
        except ConnectionError:
            raise RunError(_KILLED) from None
        worker: Any = wait(busy)[0]
        idle.append(worker)
        yield busy.pop(worker), _result_from(worker)


@contextmanager
def _workers(job: Callable[[int], object], count: int) -> Iterator[list[Connection]]:
    lifeline, processes, connections = os.pipe(), [], []
    try:
        for _ in range(count):
            ours, theirs = multiprocessing.Pipe()
            process = multiprocessing.get_context("fork").Process(target=_work, args=(job, theirs, lifeline))
            process.start()
            theirs.close()
            processes.append(process)
            connections.append(ours)
        yield connections
    finally:
        for end in lifeline:
            os.close(end)
        for process in processes:
            process.join()
        for connection in connections:
            connection.close()


def _work(job: Callable[[int], object], connection: Connection, lifeline: tuple[int, int]) -> None:
    os.close(lifeline[1])
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    threading.Thread(target=_end_with, args=(lifeline[0],), daemon=True).start()
    while True:
        index = connection.recv()
        try:
            connection.send((job(index), None))
        except Exception as error:
            connection.send((None, with_traceback_noted(error)))


def _end_with(lifeline: int) -> None:
    """End this worker when its parent ends, for whatever reason: the pipe `lifeline` then closes.

    SIGTERM first unwinds the job, so that it removes what it has started.
    """
    os.read(lifeline, 1)
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
    threading.Event().wait(_TIDYING_S)
    os._exit(1)
