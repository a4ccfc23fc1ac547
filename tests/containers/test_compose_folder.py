"""What `pdtn compose` writes. None of this needs an engine."""

import shutil
from pathlib import Path

import pytest
import yaml

import pdtn
from support.command import ROOT, pdtn_json
from support.docker_engine import assert_same_as_sim


def test_the_top_level_files_are_what_it_writes_for_paper():
    folder = Path(pdtn_json("compose", "paper")["folder"])
    for name in ("docker-compose.yml", "Dockerfile", ".dockerignore", "broker_config/mosquitto.conf"):
        assert (folder / name).read_text() == (ROOT / name).read_text(), f"copy {name} from `pdtn compose paper`"


def test_no_port_is_published_and_no_service_gets_the_engine():
    written = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
    assert written["networks"]["default"]["internal"]
    assert list(written["services"]) == ["emulator", "broker", *(f"node-{name}" for name in "abcde")]
    for name, service in written["services"].items():
        assert "ports" not in service
        assert name == "emulator" or service["volumes"] == [f"{name}:/mailbox"]
        assert "docker.sock" not in str(service)


def test_the_folder_carries_the_files_that_the_scenario_reads():
    Path("mine").mkdir()
    Path("mine/plan.txt").write_text("a contact +0 +50 1 2 1000\na contact +60 +90 2 3 1000\n")
    Path("mine/sent.csv").write_text("id,time,source,destination\nx,5,1,3\n")
    settings = {"step": 10, "duration": 100, "plan": {"file": "plan.txt"}, "traffic": [{"file": "sent.csv"}]}
    Path("mine/Liège $HOME.yaml").write_text(yaml.safe_dump(settings))
    pdtn.run("mine/Liège $HOME.yaml", launcher="sim", out="original")
    pdtn.compose("mine/Liège $HOME.yaml", out="written").rename("moved")
    shutil.rmtree("mine")
    command = yaml.safe_load(Path("moved/docker-compose.yml").read_text())["services"]["emulator"]["command"]
    assert "$" not in command[1]
    assert_same_as_sim("original", Path("moved", command[1]))


def test_writing_again_keeps_runs_and_never_loses_an_edit():
    folder = pdtn.compose("paper")
    (folder / "runs/mine").write_text("kept")
    pdtn.compose("paper", workers=2)
    assert "worker-2" in (folder / "docker-compose.yml").read_text()
    assert (folder / "runs/mine").read_text() == "kept"
    (folder / "Dockerfile").write_text("edited")
    with pytest.raises(pdtn.InputError, match="Dockerfile has been changed"):
        pdtn.compose("paper")
    assert (folder / "Dockerfile").read_text() == "edited"


@pytest.mark.parametrize("out", [".", "notes.txt"])
def test_it_does_not_write_among_other_files(out):
    Path("notes.txt").write_text("mine")
    with pytest.raises(pdtn.InputError, match="choose another --out"):
        pdtn.compose("paper", out=out)
    assert list(Path().iterdir()) == [Path("notes.txt")]
