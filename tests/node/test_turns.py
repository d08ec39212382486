"""Least times, turns and the deadband, in simulated clusters."""

from itertools import pairwise

import pytest

from apportion.model.scenario import Scenario
from tests.simulated import settled

ALL = ["L1", "L2", "L3"]


def car(name, **more):
    return {"id": name, "min": 6, "max": 16, "can_stop": True, "cost": {"kind": "fair"}, **more}


def site(agents, **settings):
    settings = {"total_is": "ceiling", "resolution": 1, "grace": 600, **settings}
    return Scenario.model_validate({"agents": agents, **settings})


def garage(phases, fuse=16, **each):
    cars = [car(f"c{k}", phases=its, group="main", **each) for k, its in enumerate(phases)]
    return site(cars, groups=[{"id": "main", "max": fuse}])


def energy(cluster, name, since=0.0):
    moves = [*cluster.agents[name].moves, (cluster.clock.now, 0)]
    return sum(w * (max(b, since) - max(a, since)) for (a, w), (b, _) in pairwise(moves))
