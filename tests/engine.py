"""Commands to the Docker engine, in an order that cannot deadlock it.

Engine 20.10.24, which Debian 12 ships, takes two locks in opposite orders: in `getSvcRecords` as a
container leaves a network, and in `processEndpointDelete` once another has left the same one. It
then hangs until it is restarted. So no two containers of one network may end at the same time.
Compose stops them in parallel, as does `docker stop a b`, and all builds share the default network.
"""

import contextlib
import fcntl
import functools
import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.conftest import need

STOP_S = 10  # from SIGTERM to SIGKILL
CHECK_EVERY_S = 15
ANSWER_WITHIN_S = 45

_hung = False


def _check_the_engine():
    """Listing the networks needs one of the two locks."""
    global _hung
    try:
        subprocess.run(["docker", "network", "ls"], capture_output=True, timeout=ANSWER_WITHIN_S)
    except subprocess.TimeoutExpired:
        _hung = True


def attempt(*command, **options):
    """Run a command for as long as the engine answers. Once it has not, every command fails."""
    command = [str(word) for word in command]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    if not _hung:
        with subprocess.Popen(command, text=True, **pipes, **options) as process:
            try:
                while not _hung:
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        output = process.communicate(timeout=CHECK_EVERY_S)
                        return subprocess.CompletedProcess(command, process.returncode, *output)
                    _check_the_engine()
            finally:
                process.kill()
    pytest.fail(f"{command}: the Docker engine hangs. SIGUSR1 makes dockerd save its stacks.")


def checked(done):
    """The standard output of a command that must have succeeded."""
    report = f"{done.args} failed:\n{done.stdout[-6000:]}\n{done.stderr[-6000:]}"
    assert done.returncode == 0, report
    return done.stdout


def docker(*arguments, **options):
    return checked(attempt("docker", *arguments, **options))


def succeeds(*command):
    return shutil.which(command[0]) is not None and attempt(*command).returncode == 0


@contextlib.contextmanager
def turn_to_build():
    """Keeps all other tests from building. Yields a file in which to leave them a note."""
    with Path(tempfile.gettempdir(), f"apportion-images-{os.getuid()}.lock").open("a+") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield lock


def kill_together(*containers):
    """To the others, these fail at one moment. The engine sees them end one by one."""
    docker("pause", *containers)
    for container in containers:
        docker("kill", container)


@functools.cache
def _compose_command():
    """The words that start Compose: the plugin where there is one, else `docker-compose`."""
    for command in (("docker", "compose"), ("docker-compose",)):
        if succeeds(*command, "version"):
            return command
    return need(False, "Docker Compose")


class Compose:
    """Call it with a command of Compose's. `options` are the words that go before the command."""

    def __init__(self, *options, cwd, env):
        self._command = (*_compose_command(), *options)
        self._where = {"cwd": cwd, "env": {**env, "COMPOSE_HTTP_TIMEOUT": "300"}}

    def __call__(self, verb, *arguments):
        if verb in ("stop", "kill", "restart"):
            services = [word for word in arguments if not word.startswith("-")]
            assert len(services) == 1, "name one service, or use `stop_all` or `kill_together`"
        if verb == "down":
            self.stop_all()
        with turn_to_build() if verb in ("up", "build") else contextlib.nullcontext():
            return checked(attempt(*self._command, verb, *arguments, **self._where))

    def containers(self):
        """What the engine knows of each service's container."""
        ids = self("ps", "--all", "--quiet").split()
        found = json.loads(docker("inspect", *ids)) if ids else []
        return {each["Config"]["Labels"]["com.docker.compose.service"]: each for each in found}

    def stop_all(self):
        """One by one, each before those that it needs, so that none ends of its own accord.

        One that has been crashing goes first, since it may do so again at any time.
        """
        containers = self.containers()

        def turn(service):
            role = service.partition("-")[0]
            return not containers[service]["RestartCount"], role == "broker", role == "orchestrator"

        for service in sorted(containers, key=turn):
            docker("stop", "-t", STOP_S, containers[service]["Id"])
