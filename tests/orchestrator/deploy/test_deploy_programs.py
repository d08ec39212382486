"""`deploy --exec`: which node runs which program, and that its words arrive as they were typed."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from apportion_orchestrator.cli import build_parser
from tests.conftest import need
from tests.deployments import AWKWARD_IDS, snapshot
from tests.live import agent, equal_agents, scenario, wait_for
from tests.ports import reserved_port

pytestmark = pytest.mark.usefixtures("without_source")

WORDS = [*AWKWARD_IDS, "", "two\nlines", "*", ";; esac", "--out", "--c", "--", "--exec", "%i"]
FLEET = scenario(30, [*equal_agents("a", "b"), agent("wired", device={"topic": "set"})])


@pytest.fixture
def node_of(out, tmp_path):
    """Runs an agent's `start` up to the command line of its node, which it returns parsed."""
    recorder = tmp_path / "bin" / "apportion"
    recorder.parent.mkdir()
    recorder.write_text("#!/bin/sh\nprintf '%s\\0' \"$@\"\n")
    recorder.chmod(0o755)

    def start(folder, *arguments):
        path = f"{recorder.parent}{os.pathsep}{os.environ['PATH']}"
        line = subprocess.check_output(
            [out / "agents" / folder / "start", *arguments], env={"PATH": path}
        )
        return build_parser().parse_args(line.decode().split("\0")[:-1])

    return start


@pytest.fixture
def script(tmp_path, monkeypatch):
    """It notes each call in a file, as a line of JSON."""
    monkeypatch.chdir(tmp_path)
    path = Path("my $drive.py")
    path.write_text(
        f"#!{sys.executable}\nimport json, os, sys\n"
        f"with open({str(tmp_path / 'calls')!r}, 'a') as calls:\n"
        "    print(json.dumps([os.environ['APPORTION_AGENT'], *sys.argv[1:]]), file=calls)\n"
    )
    return path


def test_the_words_reach_the_node_as_typed_and_are_in_no_other_file(command, out, node_of):
    assert command(FLEET, "--exec", "/opt/it's $(id)", *WORDS)[0] == 0
    assert node_of("a").exec == ["/opt/it's $(id)", *WORDS]
    holders = {path for path, text in snapshot(out).items() if b"$(id)" in text}
    assert holders == {"manifest.json", "agents/a/start", "agents/b/start"}


def test_the_choice_is_remembered_and_can_be_made_for_each_agent(command, out, node_of):
    def programs(*flags, document=FLEET):
        assert command(document, *flags)[0] == 0
        return [node_of(entry["id"]).exec for entry in document["agents"]]

    assert programs("--exec", "all") == programs() == [["all"], ["all"], None]
    assert programs("--for", "b", "--exec", "own", "1") == [["all"], ["own", "1"], None]
    assert programs("--for", "a", "--no-exec") == programs() == [None, ["own", "1"], None]
    assert programs(document=scenario(9, equal_agents("b", "new"))) == [["own", "1"], ["all"]]
    assert programs("--no-exec") == [None, None, None]
    assert "programs" not in json.loads((out / "manifest.json").read_bytes())


@pytest.mark.parametrize("flags", [[], ["--exec", "deployed"]])
def test_start_takes_a_program_of_its_own(command, node_of, flags):
    command(scenario(20, equal_agents("a", "-x")), *flags)
    for folder in ("a", "-x"):
        assert node_of(folder, "--exec", "mine", "--fast").exec == ["mine", "--fast"]


def test_an_agent_whose_owner_writes_its_file_is_told_its_id(command, node_of):
    command(scenario(20, [{"id": "r7"}, {"id": "-x"}]))
    assert [node_of(folder).ids for folder in ("r7", "-x")] == [["r7"], ["-x"]]


def test_a_relative_path_is_copied_on_every_run(command, out, script, node_of, monkeypatch):
    assert "./lib.py is not copied" in command(FLEET, "--exec", f"./{script}", "./lib.py")[1]
    assert node_of("a").exec == [f"{out}/agents/a/program", "./lib.py"]
    script.write_text("#!/bin/sh\n")
    script = script.absolute()
    monkeypatch.chdir("/")
    command(FLEET)
    copy = out / "agents/b/program"
    assert (copy.read_text(), os.access(copy, os.X_OK)) == ("#!/bin/sh\n", True)
    script.unlink()
    status, said = command(FLEET)
    assert (status, "no such file" in said, "--no-exec" in said) == (2, True, True)


@pytest.mark.parametrize(
    ("flags", "content", "cause"),
    [
        (["--exec"], "", "give the program"),
        (["--exec", "x", "\udcff"], "", "not UTF-8"),
        (["--exec", "x" * 10_001], "", "at most 10,000 bytes"),
        (["--for", "a"], "", "goes with --exec"),
        (["--for", "z", "--exec", "x"], "", "no agent 'z'"),
        (["--for", "wired", "--exec", "x"], "", "has a `device`"),
        (["--no-exec", "--exec", "x"], "", "not both"),
        (["--exec", "./missing"], "", "no such file"),
        (["--exec", "./drive"], "print(1)\n", "#!/bin/sh"),
        (["--exec", "./drive"], "#!/bin/sh\r\n", "Windows line endings"),
    ],
)
def test_bad_input_writes_nothing(command, out, script, flags, content, cause):
    Path("drive").write_bytes(content.encode())
    status, said = command(FLEET, *flags)
    assert (status, cause in said, out.exists()) == (2, True, False), said


def test_systemd_finds_no_fault_in_a_unit_with_a_program(command, out, script):
    need(shutil.which("systemd-analyze"), "systemd-analyze")
    command(FLEET, "--exec", f"./{script}", *WORDS)
    (unit,) = (out / "agents/a").glob("*.service")
    assert "=/etc/apportion/apportion-agent-a/program\n" in unit.read_text()
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (done.returncode, "apportion" in done.stderr) == (0, False)


@pytest.mark.slow
def test_the_deployed_node_gives_its_program_the_share_and_at_last_the_fallback(
    command, out, script, machines, tmp_path
):
    def calls():
        lines = (tmp_path / "calls").read_text().splitlines(keepends=True)
        return [json.loads(line) for line in lines if line.endswith("\n")]

    (tmp_path / "calls").touch()
    flags = ("--broker-port", str(reserved_port()), "--exec", f"./{script}", *WORDS)
    command(scenario(7, [agent("-x")]), *flags)
    out.rename(machines.out)
    script.unlink()
    *_, node = (machines.start(folder) for folder in ("broker", "orchestrator", "agents/-x"))
    wait_for(lambda: ["-x", *WORDS, "7"] in calls())
    assert node.stop() == 0
    assert calls()[-1] == ["-x", *WORDS, "0"]
