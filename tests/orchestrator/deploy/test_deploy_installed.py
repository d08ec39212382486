"""A deployment's compose files and units, run with keys that belong to somebody else."""

import contextlib
import json
import os
import re
import secrets
import shlex
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import pytest
import yaml

from apportion_orchestrator.cli import main
from tests.browser import Served
from tests.conftest import need
from tests.deployments import (
    Machines,
    deployed,
    ports_for_three,
    shares_with_nobody_missing,
)
from tests.engine import Compose, attempt, docker, kill_together, succeeds
from tests.images import PREFIX, ROOT, TIME_TO_BUILD, built_images
from tests.live import equal_agents, scenario, shares_of, wait_for
from tests.ports import reserved_port

NOBODY = 65534


@contextlib.contextmanager
def running(*up, cwd, **variables):
    """Runs Compose with these words, and yields a function that runs it again on the same file."""
    images = built_images()
    env = {
        **os.environ,
        "APPORTION_BASE": images.base,
        "APPORTION_IMAGE": images.apportion,
        "APPORTION_BROKER_IMAGE": images.broker,
        "APPORTION_NATS_IMAGE": images.nats,
        **variables,
    }
    file = up[: up.index("up")]
    compose = Compose(*file, cwd=cwd, env=env)
    try:
        compose(*up[len(file) :])
        yield compose
    finally:
        try:
            print(compose("logs", "--no-color", "--tail", "40"))
        finally:
            compose("down", "--volumes")


def hand_over(out):
    """As if copied by a user whom the images do not know."""
    if os.geteuid() == 0:
        for path in out.rglob("*"):
            os.chown(path, 4321, 4321)


def of_its_own():
    return {"port": reserved_port(), "cluster": f"test-{secrets.token_hex(4)}"}


@pytest.fixture
def fresh_images():
    """Names that no image has yet. All but the last layers come from the other tests' cache."""
    tag = f"fresh-{secrets.token_hex(4)}"
    names = {
        f"APPORTION{kind.upper().replace('-', '_')}_IMAGE": f"{PREFIX}apportion{kind}:{tag}"
        for kind in ("", "-broker", "-nats", "-ui")
    }
    yield names
    for image in names.values():
        succeeds("docker", "rmi", "--no-prune", image)


@pytest.mark.docker
@TIME_TO_BUILD
def test_two_commands_lead_to_containers_that_are_not_root_and_a_dashboard(
    tmp_path, monkeypatch, fresh_images
):
    section = (ROOT / "docs/tasks/cluster.md").read_text().split("\n## Your own scenario")[1]
    deploy, up = map(shlex.split, section.split("```")[1].splitlines()[1:])
    assert (deploy[:2], up[:2]) == (["apportion", "deploy"], ["docker", "compose"])
    monkeypatch.chdir(tmp_path)
    Path("site.yaml").write_text(json.dumps(scenario(20, equal_agents("broker", "Kessel $Süd"))))
    Path("drive").write_text('#!/bin/sh\necho "user $(id -u) gives $1 the share $2"\n')
    own, port = of_its_own(), reserved_port()
    flags = ("--broker-port", str(own["port"]), "--cluster", own["cluster"])
    assert main([*deploy[1:], *flags, "--for", "broker", "--exec", "./drive", "${HOME}"]) == 0
    hand_over(tmp_path / "site")

    variables = {**fresh_images, "APPORTION_DASHBOARD_PORT": str(port)}
    with running(*up[2:], cwd=tmp_path, **variables) as compose:
        ctl = partial(compose, "exec", "-T", "orchestrator", "/part/ctl")
        shares = pytest.approx({"broker": 10, "Kessel $Süd": 10})
        assert shares_with_nobody_missing(ctl) == shares
        wait_for(lambda: "http://" in compose("logs", "dashboard"), "the dashboard to listen")
        dashboard = Served(port)
        dashboard.measures(agent_share=shares)
        assert dashboard.ask("/page/plotly.js").status == 200
        assert dashboard.post({"total": 1}).status == 403

        services = ("broker", "orchestrator", "agent-broker", "dashboard")
        for container in compose("ps", "-q", *services).split():
            listing = docker("top", container, "-o", "pid,uid,args").splitlines()[1:]
            mains = [line for line in listing if re.search("mosquitto -c|bin/apportion", line)]
            assert {int(line.split()[1]) for line in mains} == {NOBODY}, listing
            check = docker("inspect", "-f", "{{json .Config.Healthcheck.Test}}", container)
            docker("exec", container, *json.loads(check)[1:])
            for published in docker("port", container).splitlines():
                assert " -> 127.0.0.1:" in published
        node = compose("ps", "-q", "agent-broker").strip()
        docker("stop", node)
        assert docker("inspect", "-f", "{{.State.ExitCode}}", node) == "0\n"
        assert docker("logs", node).splitlines()[-2:] == [
            f"user {NOBODY} gives ${{HOME}} the share {share}" for share in (10, 0)
        ]


@pytest.mark.docker
@pytest.mark.parametrize("servers", ["mosquitto", pytest.param("nats", marks=pytest.mark.soak)])
@TIME_TO_BUILD
def test_three_hosts_in_containers_settle_and_outlast_the_acting_one(
    tmp_path, fresh_images, servers
):
    """The walk-through of docs/tasks/failover.md, with a short grace."""
    out, file, ports = tmp_path / "site", tmp_path / "site.yaml", ports_for_three(servers)
    file.write_text(json.dumps(scenario(20, equal_agents("a", "b"), orchestrators=3, grace=10)))
    flags = ["--cluster", of_its_own()["cluster"], "--broker-port", str(ports["port"])]
    assert main(["deploy", str(file), "--out", str(out), *flags, "--servers", servers]) == 0
    # Docker would ask this machine's name server for the killed server's name.
    services = yaml.safe_load((out / "compose.yaml").read_text())["services"]
    resolvers = {name: {"dns": ["127.0.0.1"]} for name in services}
    (out / "compose.override.yaml").write_text(json.dumps({"services": resolvers}))
    hand_over(out)

    # The test above builds the other images from source/, and runs the dashboard.
    image = fresh_images["APPORTION_NATS_IMAGE"]
    parts = services.keys() - {"dashboard", "observer"}
    with running("up", "-d", *parts, cwd=out, APPORTION_NATS_IMAGE=image) as compose:

        def container(service):
            return compose("ps", "-q", service).strip()

        def ctl(inside, *words):
            """The output, or nothing if it fails, as it may while the servers hold an election."""
            done = attempt("docker", "exec", inside, "/part/ctl", *words)
            return done.stdout if done.returncode == 0 else ""

        def acting(inside, *, intact, **shares):
            def status():
                result = json.loads(ctl(inside, "status", "--wait", 30, "--json") or "null")
                found = result and shares_of(result) == shares and result["redundancy"]
                return found and found["intact"] == intact and found["acting"]

            return wait_for(status, f"the shares {shares}")

        lost = acting(container("orchestrator-1"), intact=True, a=10, b=10)
        host = [f"broker-{lost}", f"orchestrator-{lost}"]
        killed, other = list(map(container, host)), container(f"orchestrator-{lost % 3 + 1}")
        listing = docker("top", killed[0], "-o", "pid,uid,args").splitlines()
        assert {line.split()[1] for line in listing if re.search(f"{servers}.* -c", line)} == {
            str(NOBODY)
        }
        assert docker("port", killed[0]).split()[2:] == [f"127.0.0.1:{ports['port'] + lost - 1}"]

        kill_together(*killed)
        wait_for(partial(ctl, other, "set", "total", 30), "a new total to be acknowledged")
        assert acting(other, intact=False, a=15, b=15) != lost
        compose("start", *host)
        acting(other, intact=True, a=15, b=15)
        for each in killed:
            check = docker("inspect", "-f", "{{json .Config.Healthcheck.Test}}", each)
            wait_for(partial(succeeds, "docker", "exec", each, *json.loads(check)[1:]), "health")


@pytest.mark.docker
@TIME_TO_BUILD
def test_each_folder_has_a_compose_file_of_its_own(tmp_path):
    out = tmp_path / "out"
    deployed(out, "a", **of_its_own())
    hand_over(out)
    with Machines(out, tmp_path) as machines, contextlib.ExitStack() as stack:
        for folder in ("broker", "orchestrator", "agents/a"):
            stack.enter_context(running("up", "-d", cwd=out / folder))
        assert machines.settled_shares() == pytest.approx({"a": 10})
        compose = stack.enter_context(running("up", "-d", cwd=out / "observer"))
        wait_for(lambda: "settled" in compose("logs").lower())


@pytest.mark.slow
def test_a_unit_lists_every_file_that_its_part_needs(tmp_path):
    """Does what the unit asks of systemd: read-only copies, a state folder, and no root."""
    out = tmp_path / "out"
    deployed(out, "a", port=reserved_port())
    with tempfile.TemporaryDirectory() as scratch, Machines(out, tmp_path) as machines:
        Path(scratch).chmod(0o755)
        parts = {}
        for folder in ("broker", "orchestrator", "agents/a", "observer"):
            (unit,) = (path.read_text() for path in (out / folder).glob("*.service"))
            private, state = (Path(tempfile.mkdtemp(dir=scratch)) for _ in range(2))
            for name, source in re.findall(r"^LoadCredential=(.+):(.+)$", unit, re.MULTILINE):
                Path(shutil.copy(out / folder / Path(source).name, private / name)).chmod(0o400)
            private.chmod(0o500)
            line = re.search(r"^ExecStart=(.+)$", unit, re.MULTILINE)[1]
            command = line.replace("${CREDENTIALS_DIRECTORY}", str(private)).split()
            if folder == "broker" and os.geteuid() == 0:  # nobody may not reach our Python
                need(shutil.which("setpriv"), "setpriv")
                subprocess.run(["chown", "-R", str(NOBODY), private, state], check=True)
                command = ["setpriv", f"--reuid={NOBODY}", *command]
            parts[folder] = machines.spawn(Path(folder).name, command, APPORTION_STATE=str(state))
        parts["observer"].says('"settled"')
        parts["agents/a"].says("with a share of 10")
        assert parts["broker"].stop() == 0
        assert len(list(Path(scratch).glob("*/mosquitto.db"))) == 1
        for part in parts.values():
            part.kill()
