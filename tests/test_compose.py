"""compose.yaml and the Dockerfiles as users get them, on this machine's Docker engine."""

import json
import os
import re
import secrets
import shlex
from contextlib import closing

import pytest
import yaml

import apportion
from tests.browser import Served
from tests.engine import Compose, docker, succeeds
from tests.images import PREFIX, ROOT, TIME_TO_BUILD, built_images, public_base
from tests.live import PATIENCE_S, Recorder, shares_of, wait_for
from tests.ports import reserved_port

pytestmark = [pytest.mark.docker, TIME_TO_BUILD]


def services_of(file):
    return yaml.safe_load((ROOT / file).read_text())["services"]


SERVICES = services_of("compose.yaml")
SWARM = "examples/swarm/compose.yaml"
EXAMPLE = apportion.load(ROOT / "examples" / "paper-quadratic-6.yaml")


class Project:
    """A compose file under a name, on ports and with image names of its own."""

    def __init__(self, folder, tag="latest", file="compose.yaml"):
        services = services_of(file)
        self.images = {name: f"{PREFIX}{each['image']}:{tag}" for name, each in services.items()}
        renamed = {name: {"image": image} for name, image in self.images.items()}
        override = folder / "images.yaml"
        override.write_text(json.dumps({"services": renamed}))
        self.name = f"apportion-test-{secrets.token_hex(4)}"
        self.port, self.dashboard_port = reserved_port(), reserved_port()
        environment = {
            **{key: value for key, value in os.environ.items() if not key.startswith("COMPOSE_")},
            "APPORTION_BASE": built_images().base,
            "APPORTION_BROKER_PORT": str(self.port),
            "APPORTION_DASHBOARD_PORT": str(self.dashboard_port),
        }
        files = ("--file", file, "--file", override)
        self.compose = Compose("--project-name", self.name, *files, cwd=ROOT, env=environment)
        self.containers = self.compose.containers

    def __enter__(self):
        return self

    def __exit__(self, error_type, *_):
        try:
            if error_type is not None:
                print(self.compose("logs", "--no-color", "--tail", 40))
        finally:
            self.compose("down", "--volumes")

    def apportion(self, *arguments):
        return self.compose("exec", "-T", "orchestrator", "apportion", *arguments)

    def health(self):
        return {name: each["State"]["Health"]["Status"] for name, each in self.containers().items()}

    def settles(self, recorder, total, missing=()):
        """Wait for the optimum, on the host's port and then as `exec` shows it."""
        members = [agent for agent in EXAMPLE.agents if agent.id not in missing]
        optimum = apportion.solve(apportion.Scenario(total=total, agents=members)).to_dict()
        shares = pytest.approx(shares_of(optimum) | dict.fromkeys(missing, 0), rel=1e-9)
        wait_for(lambda: recorder.shares == shares, lambda: f"{shares}, not {recorder.shares}")
        result = json.loads(self.apportion("status", "--json", "--wait", PATIENCE_S))
        assert (result["total"], result["missing"]) == (total, list(missing))
        assert shares_of(result) == pytest.approx(shares_of(optimum), rel=1e-9)


def documented_commands():
    """The arguments of each `docker compose` in the docs' walk-through, in order."""
    section = (ROOT / "docs" / "tasks" / "cluster.md").read_text().split("\n## The example")[1]
    lines = re.findall(r"^docker compose (.*)$", section.split("\n## ")[0], re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines]


def test_the_walk_through_and_what_outlasts_it(tmp_path):
    steps = documented_commands()

    def follow(command, *more):
        """Run the docs' next command, which must be this one."""
        words = steps.pop(0)
        assert words == command.split()
        if words[0] == "exec":
            words.insert(1, "-T")  # there is no terminal
        return project.compose(*words, *more)

    with Project(tmp_path) as project:
        follow("up -d --build")
        assert "settled" in follow("exec orchestrator apportion status --wait 60")
        with closing(Recorder("127.0.0.1", project.port)) as recorder:
            project.settles(recorder, EXAMPLE.total)
            check_confinement(project)

            follow("exec orchestrator apportion set total 2400")
            project.settles(recorder, 2400)

            follow("kill a3")
            project.settles(recorder, 2400, missing=["a3"])
            assert re.search(r"missing +a3", follow("exec orchestrator apportion status --wait 60"))
            assert not project.containers()["a3"]["State"]["Running"]
            check_the_dashboard(project, recorder.shares)

            follow("start a3")
            project.settles(recorder, 2400)

            check_a_crashed_node_is_restarted(project, recorder)
            project.settles(recorder, 2400)

            healthy = dict.fromkeys(SERVICES, "healthy")
            wait_for(lambda: project.health() == healthy, lambda: f"health: {project.health()}")
            assert not recorder.overshoots
            recorder.publish("note", "kept", retain=True)

        # After the timeout the engine would send SIGKILL, and the status would be 137.
        project.compose.stop_all()
        statuses = {name: each["State"]["ExitCode"] for name, each in project.containers().items()}
        assert statuses == dict.fromkeys(SERVICES, 0)
        assert "Traceback" not in project.compose("logs", "--no-color")

        follow("down")
        assert not steps
        check_both_volumes_keep_their_state(project, total=2400)


def check_confinement(project):
    containers = project.containers()
    assert containers.keys() == SERVICES.keys()
    published = []
    for container in containers.values():
        processes = docker("top", container["Id"], "-o", "pid,uid").splitlines()[1:]
        assert processes
        assert all(int(line.split()[1]) != 0 for line in processes)
        assert container["HostConfig"]["RestartPolicy"]["Name"] == "unless-stopped"
        for bindings in container["NetworkSettings"]["Ports"].values():
            published += bindings or []
    assert sorted((each["HostIp"], int(each["HostPort"])) for each in published) == sorted(
        ("127.0.0.1", port) for port in (project.port, project.dashboard_port)
    )


def check_the_dashboard(project, shares):
    wait_for(lambda: "http://" in project.compose("logs", "dashboard"), "the dashboard to listen")
    dashboard = Served(project.dashboard_port)
    dashboard.measures(agent_share=pytest.approx(shares), missing_agents=1)
    for path in ("/", "/page/main.js", "/page/plotly.js"):
        assert dashboard.ask(path).status == 200
    assert dashboard.post({"total": 1}).status == 403


def check_a_crashed_node_is_restarted(project, recorder):
    def presence():
        return recorder.json("agent/a5/presence")

    before, container = presence()["incarnation"], project.containers()["a5"]["Id"]
    # Process 1 passes the signal on, and the node dies of it. This shell may go down with it.
    succeeds("docker", "exec", container, "sh", "-c", "kill -USR1 1")
    wait_for(lambda: presence()["incarnation"] != before, "a new process for a5")
    assert project.containers()["a5"]["RestartCount"] == 1


def check_both_volumes_keep_their_state(project, total):
    """Each alone: the broker's with no other part running, then the parts' with a blank broker."""
    project.compose("up", "-d", "broker")
    heard = project.compose(
        *("exec", "-T", "broker", "sh", "-c"),
        "until mosquitto_sub -t apportion/default/note -C 1 -W 20; do [ $? != 27 ] || exit; done",
    )
    assert heard == "kept\n"

    project.compose("down")
    docker("volume", "rm", f"{project.name}_broker")
    project.compose("up", "-d", "orchestrator")

    def status():
        command = ("exec", "-T", "broker", "mosquitto_sub", "-t", "apportion/default/status")
        return json.loads(project.compose(*command, "-C", 1, "-W", PATIENCE_S))

    assert status()["total"] == total


def test_up_builds_the_images_where_there_are_none(tmp_path):
    """As in a fresh clone. The images get other names, since other tests are using theirs."""
    project = Project(tmp_path, tag=f"fresh-{secrets.token_hex(4)}")
    try:
        with project:
            project.compose("up", "--no-start", "a1")
            used = {name: each["Config"]["Image"] for name, each in project.containers().items()}
            assert used == {name: project.images[name] for name in ("broker", "orchestrator", "a1")}
    finally:
        for image in set(project.images.values()):
            succeeds("docker", "rmi", "--no-prune", image)


def test_the_swarm(tmp_path):
    """Five robots can carry the total. The rest are like them, and the dashboard is the usual."""
    names = [agent.id for agent in apportion.load(ROOT / "examples/swarm/swarm.yaml").agents]
    services = services_of(SWARM)
    assert [services[name] for name in names] == [services["r1"] | {"command": n} for n in names]
    assert [name for name, each in services.items() if "ports" in each] == ["dashboard"]
    ours, usual = services["dashboard"], SERVICES["dashboard"]
    assert (ours["ports"], ours["build"]) == (usual["ports"], usual["build"] | {"context": "../.."})

    def carrying():
        result = json.loads(project.apportion("status", "--json", "--wait", PATIENCE_S))
        return list(result["agents"]) == names[:5] and result["allocated"] > 110

    with Project(tmp_path, file=SWARM) as project:
        project.compose("up", "-d", *names[:5])
        wait_for(carrying, "five robots to carry the total")
        project.compose("stop", f"--timeout={PATIENCE_S}", "r1")
        assert project.containers()["r1"]["State"]["ExitCode"] == 0


def test_the_image_holds_pinned_versions_only():
    def normal(pin):
        return pin.lower().replace("_", "-")

    code = (
        "from importlib.metadata import distributions\n"
        "for each in distributions(): print(f'{each.name}=={each.version}')"
    )
    image = built_images().apportion
    listed = docker("run", "--rm", "--network=none", "--entrypoint=python", image, "-c", code)
    pins = set(map(normal, (ROOT / "constraints.txt").read_text().splitlines()))
    unpinned = set(map(normal, listed.split())) - pins
    assert [pin.partition("==")[0] for pin in unpinned] == ["apportion"]


def test_compose_and_the_dockerfiles_name_the_same_base():
    services = [*SERVICES.values(), *services_of(SWARM).values()]
    builds = [service["build"] for service in services if "build" in service]
    assert {build["args"]["BASE"] for build in builds} == {f"${{APPORTION_BASE:-{public_base()}}}"}
