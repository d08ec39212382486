"""Checks on what a running release has written: state files, recordings and its status."""

import json
import math

from apportion.protocol.wire.stored import NodeMemory, OrchestratorMemory
from apportion_orchestrator.recording.reader import read_recording
from tests.live import PATIENCE_S
from tests.releases import assert_keeps, key_paths


def assert_states_open_whole(folder):
    """No field is lost if this code reads a file and saves it again. Returns them by part."""
    saved = {}
    for path in folder.glob("default.*.json"):
        part = path.stem.removeprefix("default.")
        kind = NodeMemory if part.startswith("agent.") else OrchestratorMemory
        saved[part] = json.loads(path.read_bytes())
        again = kind.model_validate_json(path.read_bytes()).encode()
        assert_keeps(json.loads(again), saved[part], path.name)
    assert saved
    return saved


def states_in(path):
    lines = map(json.loads, path.read_text().split("\n")[:-1])
    return [line for line in lines if line["type"] == "state"]


def read_whole(path):
    """A recording, once it is certain that each total, share and group's sum and max was read."""
    read = read_recording(path)
    moments = [moment for moment in read.moments if not math.isnan(moment.total)]
    for moment, state in zip(moments, states_in(path), strict=True):
        assert (moment.time, moment.total) == (state["time"], state["total"])
        for name, entry in state["agents"].items():
            assert moment.shares[read.names[name]] == entry["share"]
        for name, entry in state.get("groups", {}).items():
            place = 2 * read.groups[name]
            assert list(moment.groups[place : place + 2]) == [entry["allocated"], entry["max"]]
    return read


def status_by_both(cluster, release):
    """The status of a settled cluster, which has every key that the release prints for it."""
    old = cluster.status("--wait", PATIENCE_S, by=release.command)
    new = cluster.status("--wait", PATIENCE_S)
    assert key_paths(old) - key_paths(new) == set()
    assert_keeps(new["agents"], old["agents"])
    assert_keeps(new["groups"], old["groups"])
    return new
