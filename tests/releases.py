"""Released versions, installed from this repository's history. A test asks for `release`:

    def test_an_old_node_joins(release, mosquitto, tmp_path):
        with LiveCluster(mosquitto, tmp_path) as cluster:
            cluster.node("a", by=release.command)

It runs once for each release. `@having("site")` or `@lacking("site")` narrows that to the releases
that can do a thing, or cannot. They run on this environment's dependencies.
"""

import fcntl
import json
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).resolve().parents[1]
LAUNCHER = ROOT / "tests" / "release" / "launch.py"

# Every released commit, oldest first, and what it was the first to do. Never remove one.
RELEASES = {
    "eb18cf5ac3b258e74482a7b6bfcbe793148330c2": (),  # 0.1.0
    "26e0f5a3f6392934c62f4a65025917fd30a63a64": (  # 0.2.0
        "device",
        "feed",
        "forget",
        "lease",
        "replicas",
        "site",
    ),
}


def having(*abilities):
    """Marks a test for the releases that can do all of these."""
    return _only(list(RELEASES)[max(map(_first_with, abilities)) :])


def lacking(ability):
    """Marks a test for the releases that cannot do this."""
    return _only(list(RELEASES)[: _first_with(ability)])


def _first_with(ability):
    [place] = [place for place, new in enumerate(RELEASES.values()) if ability in new]
    return place


def _only(commits):
    return pytest.mark.parametrize("release", commits, indirect=True, ids=lambda each: each[:7])


class Release(NamedTuple):
    source: Path  # its files, such as `examples`
    site: Path  # its installed packages

    @property
    def command(self):
        """The words that stand for `apportion`. They fail rather than run any other code."""
        return (sys.executable, str(LAUNCHER), str(self.site))

    def outputs(self, commands):
        """Run commands that end by themselves, in one process: (status, stdout, stderr) of each."""
        batch = json.dumps([[str(word) for word in command] for command in commands])
        printed = _output(*self.command, "--batch", input=batch.encode())
        return [tuple(each) for each in json.loads(printed)]

    def surface(self):
        """What tests/release/surface.py finds in it."""
        return json.loads(_output(*self.command, "--surface"))


def in_history(commit):
    command = ("git", "-C", ROOT, "cat-file", "-e", f"{commit}^{{tree}}")
    return shutil.which("git") and subprocess.run(command, capture_output=True).returncode == 0


def installed(commit, folder):
    """Install it in the folder, unless another process of this run has."""
    release, done = Release(folder / "source", folder / "site"), folder / "done"
    release.source.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not done.exists():
            archive = _output("git", "-C", ROOT, "archive", commit)
            _output("tar", "-xf", "-", "-C", release.source, input=archive)
            _output(
                *(sys.executable, "-m", "pip", "install", "--no-index", "--no-deps"),
                *("--no-build-isolation", "--target", release.site, release.source),
            )
            done.touch()
    return release


def assert_keeps(new, old, place="the document"):
    """Every field of an old JSON document is in the new one, with its numbers equal to 1e-12."""
    if isinstance(old, dict):
        assert isinstance(new, dict), place
        for name, value in old.items():
            assert name in new, f"{place} has lost {name}"
            assert_keeps(new[name], value, f"{place}: {name}")
    elif isinstance(old, list):
        assert isinstance(new, list) and len(new) == len(old), place
        for index, value in enumerate(old):
            assert_keeps(new[index], value, f"{place}: {index}")
    elif isinstance(old, float):
        assert new == pytest.approx(old, rel=1e-12, abs=1e-12), place
    else:
        assert new == old, place


def key_paths(document, place=""):
    """Every key of a JSON document, with the keys that lead to it."""
    if isinstance(document, list):
        return {path for item in document for path in key_paths(item, f"{place}[]")}
    if isinstance(document, dict):
        inner = (key_paths(value, f"{place}/{name}") for name, value in document.items())
        return {f"{place}/{name}" for name in document}.union(*inner)
    return set()


def _output(*command, **options):
    done = subprocess.run(command, capture_output=True, **options)
    assert done.returncode == 0, f"{command} failed:\n{done.stderr.decode(errors='replace')}"
    return done.stdout
