"""The parent of a run's agents and broker.

It imports the agent once and forks, so that a hundred agents start in a second and share their memory. Given
an order after its scratch folder, it loads that order's compiled kernels for them too.
Requests come as JSON lines on standard input. When that closes, for whatever reason the emulator is gone,
it kills what it started and removes the run's scratch folder.
"""

import gc
import importlib
import json
import os
import select
import shutil
import signal
import sys
import threading
import traceback
from typing import Any, NoReturn

_REAP_S = 0.05
_MODULES = {"agent": "pdtn_agent.emulated.host", "broker": "pdtn_emulator.launchers.embedded_broker"}
# What every agent would otherwise import by itself, at the cost of a copy each.
_IMPORTED_LATE = ("numpy.ma", "concurrent.futures.thread", "encodings.idna")


def _child(request: dict[str, Any], lifeline: tuple[int, int]) -> NoReturn:
    try:
        gc.enable()
        os.close(lifeline[1])
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        log = os.open(request["log"], os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644)
        os.dup2(log, 1)
        os.dup2(log, 2)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if request["kind"] == "program":
            os.execv(request["args"][0], request["args"])
        # Should the fork server itself be killed, the pipe closes and this process follows.
        threading.Thread(target=_exit_with, args=(lifeline[0],), daemon=True).start()
        importlib.import_module(_MODULES[request["kind"]]).serve(*request["args"])
    except BaseException:
        traceback.print_exc()
    os._exit(1)


def _exit_with(lifeline: int) -> None:
    os.read(lifeline, 1)
    os._exit(1)


def _say(**news: object) -> None:
    os.write(1, json.dumps(news).encode() + b"\n")


def _serve(children: dict[int, str]) -> None:
    lifeline = os.pipe()
    unread = b""
    while True:
        if select.select([0], [], [], _REAP_S)[0]:
            if not (chunk := os.read(0, 1 << 16)):
                return
            *lines, unread = (unread + chunk).split(b"\n")
            for request in map(json.loads, lines):
                _obey(request, children, lifeline)
        while children and (reaped := os.waitpid(-1, os.WNOHANG))[0]:
            _say(exited=children.pop(reaped[0]), status=os.waitstatus_to_exitcode(reaped[1]))


def _obey(request: dict[str, Any], children: dict[int, str], lifeline: tuple[int, int]) -> None:
    if request["kind"] == "kill":
        for pid in [pid for pid, key in children.items() if key == request["key"]]:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
            del children[pid]
        _say(killed=request["key"])
        return
    if request["kind"] == "agent" and _MODULES["agent"] not in sys.modules:
        for module in (_MODULES["agent"], *_IMPORTED_LATE):
            importlib.import_module(module)
        for order in sys.argv[2:]:
            importlib.import_module("pdtn_core.routing.kernels").switch_on(order)
        gc.freeze()
    pid = os.fork()
    if pid == 0:
        _child(request, lifeline)
    children[pid] = request["key"]


def main(scratch: str) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    # A collection would leave holes in shared pages, and a child that fills one gets a copy of the page.
    gc.disable()
    children: dict[int, str] = {}
    try:
        _serve(children)
    except BrokenPipeError:
        pass
    finally:
        for pid in children:
            os.kill(pid, signal.SIGKILL)
        for pid in children:
            os.waitpid(pid, 0)
        shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    main(sys.argv[1])
