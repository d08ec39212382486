"""`pip install ./node`: a small install that runs a deployed node."""

import os
import subprocess
import sys
import tomllib
import venv

import pytest
from openpyxl import Workbook

from tests.deployments import Machines, deployed
from tests.images import ROOT, output_of
from tests.ports import reserved_port

MOST_BYTES = 40e6

JOIN = """\
import asyncio, sys, apportion_node

def show(share):
    print(f"{share:g}", flush=True)

async def main():
    async with apportion_node.join(folder=sys.argv[1], on_share=show):
        await asyncio.Future()

asyncio.run(main())
"""


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("node") / "env"
    venv.create(folder, symlinks=True)
    pip = (sys.executable, "-m", "pip", "--python", folder, "install")
    output_of(*pip, "-c", ROOT / "constraints.txt", ROOT / "node", env=outside(folder))
    return folder


def outside(environment):
    """The variables of a user who has this install, and no checkout."""
    path = f"{environment / 'bin'}{os.pathsep}{os.environ['PATH']}"
    return {**os.environ, "PATH": path, "PYTHONPATH": ""}


def test_it_is_the_full_install_with_fewer_libraries():
    full, small = (
        tomllib.loads((folder / "pyproject.toml").read_text())["project"]
        for folder in (ROOT, ROOT / "node")
    )
    assert small["version"] == f"{full['version']}+node"
    assert set(small["dependencies"]) < set(full["dependencies"])
    for key in ("name", "license", "requires-python", "scripts"):
        assert small[key] == full[key]


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_it_is_small_and_runs_deployed_nodes_by_exec_and_by_join(environment, tmp_path):
    assert list(environment.rglob("member.*.pyc"))
    assert sum(path.lstat().st_blocks * 512 for path in environment.rglob("*")) < MOST_BYTES

    out, variables = tmp_path / "out", outside(environment)
    deployed(out, "a", "b", port=reserved_port(), program=["echo", "share"], program_for=["a"])
    with Machines(out, tmp_path) as machines:
        for folder in ("broker", "orchestrator"):
            machines.start(folder)
        by_exec = machines.start("agents/a", **variables)
        program = [environment / "bin/python", "-c", JOIN, out / "agents/b"]
        by_join = machines.spawn("join", program, **variables)
        assert machines.settled_shares() == pytest.approx({"a": 10, "b": 10})
        ctl = out / "agents/a/ctl"
        assert output_of(ctl, "--version", env=variables).endswith("+node\n")
        output_of(ctl, "set", "agent", "a", "max=3", env=variables)
        by_exec.says("share 3\n")
        by_join.says("\n17\n")
        assert "settled" in output_of(out / "observer/ctl", "status", "--wait", 60, env=variables)


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("command", "advice"),
    [
        ("solve examples/chargers.yaml", "needs numpy, which a node-only install leaves out"),
        ("deploy examples/chargers.yaml --out {}/out", "needs cryptography"),
        ("convert {}/units.xlsx --total 1", "needs openpyxl"),
        ("dashboard", "pip install '.[ui]'"),
    ],
)
def test_a_command_that_lacks_a_library_says_what_to_install(
    environment, command, advice, tmp_path
):
    Workbook().save(tmp_path / "units.xlsx")
    words = ["apportion", *(word.format(tmp_path) for word in command.split())]
    done = subprocess.run(words, cwd=ROOT, env=outside(environment), capture_output=True, text=True)
    assert (done.returncode, advice in done.stderr) == (2, True), done.stderr
    assert "pip install" in done.stderr
