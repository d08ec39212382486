"""What keeps the Docker tier from hanging, tried on a script that stands in for `docker`."""

import json
import os

import pytest

from tests import engine

SCRIPT = """\
#!/bin/sh
cd "$(dirname "$0")"
echo "$*" >>commands
case "$*" in
  "compose ps"*) echo some ids ;;
  inspect*) cat containers ;;
  build) sleep 0.5; echo built ;;
  *) if [ -e hung ]; then exec sleep 600; fi ;;
esac
"""


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """A function that lists what the script has been asked."""
    (tmp_path / "docker").write_text(SCRIPT)
    (tmp_path / "docker").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(engine, "_compose_command", lambda: ("docker", "compose"))
    monkeypatch.setattr(engine, "_hung", False)
    return lambda: (tmp_path / "commands").read_text().splitlines()


def test_down_first_stops_each_container_before_those_that_it_needs(tmp_path, commands):
    restarts = {"broker-1": 0, "orchestrator": 0, "agent-broker": 0, "broker-2": 3}
    containers = [
        {"Id": name, "RestartCount": n, "Config": {"Labels": {"com.docker.compose.service": name}}}
        for name, n in restarts.items()
    ]
    (tmp_path / "containers").write_text(json.dumps(containers))
    engine.Compose(cwd=tmp_path, env=os.environ)("down")
    order = ("broker-2", "agent-broker", "orchestrator", "broker-1")
    assert commands()[2:] == [*(f"stop -t 10 {name}" for name in order), "compose down"]


@pytest.mark.parametrize("words", ["stop", "stop --timeout=1", "kill a b", "restart"])
def test_compose_may_not_end_several_containers_at_once(tmp_path, commands, words):
    with pytest.raises(AssertionError, match="name one service"):
        engine.Compose(cwd=tmp_path, env=os.environ)(*words.split())


def test_a_long_command_may_finish_while_the_engine_answers(commands, monkeypatch):
    monkeypatch.setattr(engine, "CHECK_EVERY_S", 0.05)
    assert engine.docker("build") == "built\n"
    assert "network ls" in commands()


def test_a_hung_engine_fails_the_command_and_is_not_asked_again(tmp_path, commands, monkeypatch):
    monkeypatch.setattr(engine, "CHECK_EVERY_S", 0.05)
    monkeypatch.setattr(engine, "ANSWER_WITHIN_S", 0.2)
    (tmp_path / "hung").touch()
    for command in ("stop", "build"):
        with pytest.raises(pytest.fail.Exception, match="the Docker engine hangs"):
            engine.docker(command)
    assert "build" not in commands()
