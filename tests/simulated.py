"""Small simulated clusters, for tests of protocol logic."""

import gc
import json

from apportion.model.agent import Agent
from apportion.model.scenario import Scenario
from apportion_orchestrator.simulator.cluster import Cluster


def agent(name, low=0, high=16, c2=1, **more):
    return Agent(id=name, min=low, max=high, cost={"kind": "polynomial", "c2": c2}, **more)


def equals(count, total, low=0, high=16, **settings):
    """A scenario of equal agents a1, a2, ..."""
    agents = [agent(f"a{k + 1}", low, high) for k in range(count)]
    return Scenario(total=total, agents=agents, **{"grace": 2, **settings})


class Observed(Cluster):
    """A cluster that keeps its log, and every message that passed its broker."""

    def __init__(self, scenario, seed=0, network=None, servers=1):
        self.log, self.messages = [], []
        super().__init__(scenario, seed, network, self.log.append, servers=servers)
        self.broker.taps.append(lambda message, _: self.messages.append(message))

    @property
    def shares(self):
        """What each device takes. A robot's is by kind."""
        return {name: host.shares or host.share for name, host in self.agents.items()}

    def sent(self, prefix):
        return [
            json.loads(m.payload) for m in self.messages if m.topic.startswith(prefix) and m.payload
        ]

    def after(self, seconds):
        """The result some time from now, by when the cluster must have finished."""
        self.clock.run(seconds)
        assert self.finished, self.orchestrator.status
        return self.result()

    def moves(self, name, since=0.0):
        """The shares that a device has taken."""
        return [share for time, share in self.agents[name].moves if time >= since]

    def restart(self, host, *, disk=True, pause=0.1):
        host.crash()
        host.disk = host.disk if disk else None
        self.clock.run(pause)
        host.start()

    def said(self, text):
        return [line for line in self.log if text in line]


def settled(scenario, seed=0, network=None, servers=1):
    cluster = Observed(scenario, seed, network, servers)
    cluster.start(one_off=False)
    assert cluster.settle(3600).state in ("settled", "short")
    return cluster


def objects_in(roots):
    """How many objects can be reached from these, code and classes aside."""
    seen, queue = set(), list(roots)
    while queue:
        item = queue.pop()
        if id(item) not in seen and not callable(item) and not isinstance(item, int | float):
            seen.add(id(item))
            queue += gc.get_referents(item)
            queue += item if isinstance(item, dict) else ()
    return len(seen)


def with_own_costs(scenario, seed, network):
    """A cluster whose nodes bring their agents themselves, as custom costs require."""
    listed = [{"id": entry.id, "group": entry.group} for entry in scenario.agents]
    cluster = Observed(Scenario(**{**dict(scenario), "agents": listed}), seed, network)
    for own in scenario.agents:
        cluster.add(own.id, own)
    cluster.start()
    cluster.settle(3600)
    return cluster
