"""Looking at processes, any of which may end at any moment."""

import contextlib

import psutil


def family_of(pid):
    """The command line of each living descendant."""
    family = {}
    for member in psutil.Process(pid).children(recursive=True):
        with contextlib.suppress(psutil.NoSuchProcess):
            family[member] = member.cmdline()
    return family


def is_gone(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE or not process.is_running()
    return True
