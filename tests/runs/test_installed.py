import subprocess
import sys

import pytest

from support.command import ROOT

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_runs_from_a_clean_install(tmp_path, source):
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT], check=True)
        (requirement,) = tmp_path.glob("*.whl")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "clean"], check=True)
    pip = [sys.executable, "-m", "pip", "--python", "clean/bin/python"]
    subprocess.run([*pip, "install", "--quiet", "--no-compile", "--only-binary", ":all:", requirement], check=True)
    # With nothing on PATH there is no Mosquitto either.
    done = subprocess.run(["clean/bin/pdtn", "run", "paper"], env={"PATH": ""}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "70.3%" in done.stdout
