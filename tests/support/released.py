"""The first release of pdtn, from the project's own history, to run beside this one."""

import subprocess
import sys

from support.command import ROOT
from support.needs import require

COMMIT = "0c5b634"


class Released:
    def __init__(self, folder):
        archive = subprocess.run(["git", "-C", ROOT, "archive", COMMIT], capture_output=True, check=False)
        require(archive.returncode == 0, f"the checkout lacks the commit {COMMIT}")
        folder.mkdir(exist_ok=True)
        # `tarfile` warns without a filter from Python 3.12 on, and Debian's 3.11.2 has no filters.
        subprocess.run(["tar", "--extract", "--directory", folder], input=archive.stdout, check=True)
        self._path = ":".join(str(folder / each) for each in ("", "core", "agent", "emulator"))
        where = self.python("-c", "import pdtn, pdtn_agent; print(pdtn.__file__, pdtn_agent.__file__)")
        assert subprocess.check_output(where, text=True).count(str(folder)) == 2

    def python(self, *arguments):
        return ["env", f"PYTHONPATH={self._path}", sys.executable, "-P", *map(str, arguments)]

    def command_line(self, *arguments):
        return self.python("-m", "pdtn", *arguments)

    def run(self, *arguments, **options):
        return subprocess.run(self.command_line(*arguments), check=True, stdout=subprocess.PIPE, **options).stdout

    def start(self, device):
        device.start(self.command_line("agent", "--config", device.config))
