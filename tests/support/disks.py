"""Small disks of a test's own, and the harm that comes to a real one."""

import contextlib
import os
import subprocess

from support.needs import require

BLOCK_BYTES = 4096


class Disks:
    def __init__(self):
        require(os.geteuid() == 0, "mounting a tmpfs needs root")
        self._mounted = []

    def mount(self, folder, size_bytes):
        folder.mkdir(parents=True, exist_ok=True)
        subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size_bytes},mode=700", "none", folder], check=True)
        self._mounted.append(folder)

    def close(self):
        for folder in self._mounted:
            subprocess.run(["umount", "--lazy", folder], check=False)


def fill(folder):
    """As another program would, to the last byte. Returns its file."""
    assert os.path.ismount(folder)
    with (folder / "filler").open("ab", buffering=0) as file, contextlib.suppress(OSError):
        while True:
            file.write(bytes(65536))
    return folder / "filler"


def bytes_in(folder):
    total = 0
    for path in folder.iterdir():
        with contextlib.suppress(FileNotFoundError):
            total += path.lstat().st_size
    return total


def zero(path, offset, size=BLOCK_BYTES):
    """The aligned block that holds `offset`."""
    with path.open("r+b") as file:
        file.seek(offset - offset % size)
        file.write(bytes(size))


def zero_within(path, content, size=BLOCK_BYTES):
    """The block that holds the middle of `content`, which pages may have cut anywhere."""
    data, middle = path.read_bytes(), len(content) // 2
    places = (data.find(content[at : at + 16]) for at in (middle, middle + 16))
    zero(path, next(place for place in places if place >= 0), size)
