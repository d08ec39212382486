"""The project's images, built from the real Dockerfiles once for a whole test run.

    pytestmark = [pytest.mark.docker, TIME_TO_BUILD]

    def test_help():
        assert "usage" in docker("run", "--rm", built_images().apportion, "--help")

Their names start with `test-`, so that a user's own images are left alone. They stay afterwards as
the next run's cache. Where their base cannot be pulled, they are built on a stand-in for it.
"""

import functools
import hashlib
import os
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.conftest import need
from tests.engine import checked, docker, succeeds, turn_to_build
from tests.tiers import only_in

ROOT = Path(__file__).parents[1]
PREFIX = "test-"
DOCKERFILES = {
    f"{PREFIX}apportion": "node/Dockerfile",
    f"{PREFIX}apportion-broker": "broker/Dockerfile",
    f"{PREFIX}apportion-nats": "broker/nats.Dockerfile",
}
STAND_IN_SCRIPT = ROOT / ".ci" / "stand-in-base"

# Whichever test comes first pays for the build.
TIME_TO_BUILD = pytest.mark.timeout(900)


class Images(NamedTuple):
    base: str  # the value for the build argument BASE
    apportion: str = f"{PREFIX}apportion"
    broker: str = f"{PREFIX}apportion-broker"
    nats: str = f"{PREFIX}apportion-nats"


def output_of(*command, **options):
    """Run a command that must succeed, and return its standard output."""
    command = [str(word) for word in command]
    return checked(
        subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, **options)
    )


def public_base():
    """The image that every Dockerfile starts from by default."""
    texts = [(ROOT / path).read_text() for path in DOCKERFILES.values()]
    (base,) = {re.search(r"^ARG BASE=(\S+)$", text, re.MULTILINE)[1] for text in texts}
    return base


def built_images():
    """Skips the test for a user without Docker, and fails it in CI."""
    only_in("docker", "soak")
    return _built_images()


@functools.cache
def _built_images():
    need(succeeds("docker", "info"), "a Docker engine that this user can reach")
    this_run = os.environ.get("PYTEST_XDIST_TESTRUNUID")
    with turn_to_build() as note:
        note.seek(0)
        last_run, _, base = note.read().partition(" ")
        if last_run != this_run:
            base = _base()
            for name in DOCKERFILES:
                _build(base, name)
            note.truncate(0)
            note.write(f"{this_run} {base}")
    return Images(base)


def _build(base, name):
    arguments = ("--force-rm", "--build-arg", f"BASE={base}", "--file", DOCKERFILES[name])
    docker("build", *arguments, "--tag", name, ".", cwd=ROOT)


def _base():
    public = public_base()
    suite = re.fullmatch(r"debian:([a-z]+)-slim", public)[1]
    recipe = hashlib.sha256(STAND_IN_SCRIPT.read_bytes()).hexdigest()[:8]
    stand_in = f"apportion-stand-in:{suite}-{recipe}"
    for image in (public, stand_in):
        if succeeds("docker", "image", "inspect", image):
            return image
    if succeeds("docker", "pull", public):
        return public
    debootstrap = shutil.which("debootstrap", path=f"{os.environ['PATH']}:/usr/sbin")
    need(debootstrap and os.geteuid() == 0, f"{public} (or, for root, debootstrap)")
    output_of(STAND_IN_SCRIPT, suite, stand_in)
    return stand_in
