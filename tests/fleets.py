"""Simulated fleets whose links carry messages only where the test says so."""

import random

from apportion.model.agent import Agent
from apportion.model.scenario import Scenario
from apportion.protocol.machine import Change
from apportion_orchestrator.simulator.broker import Network
from tests.simulated import Observed


def robots(count, seed=0, **more):
    rng = random.Random(seed)
    return [
        Agent(
            id=f"r{k}",
            max=rng.uniform(60, 100),
            cost={"kind": "polynomial", "c2": rng.uniform(0.05, 0.5), "c1": rng.uniform(0, 4)},
            **more,
        )
        for k in range(count)
    ]


def least_cost_shares(agents, total):
    """By bisection on the price, for polynomial costs, and with none of the product's code."""
    low, high = -1e6, 1e6
    for _ in range(200):
        price = (low + high) / 2
        shares = {
            a.id: min(max((price - a.cost.c1) / (2 * a.cost.c2), a.min), a.max) for a in agents
        }
        low, high = (price, high) if sum(shares.values()) < total else (low, price)
    return shares


class Fleet(Observed):
    """A message from a to b is lost while (a, b) is in `blocked`."""

    def __init__(self, agents, total, *, seed=0, loss=0.0, **settings):
        super().__init__(Scenario(total=total, agents=agents, **settings), seed, Network(loss=loss))
        self.blocked = set()
        self.broker.carries = lambda a, b: (a, b) not in self.blocked

    @property
    def held(self):
        return sum(share or 0 for share in self.shares.values())

    def begin(self, seconds=60):
        self.start()
        assert self.settle(seconds).state == "settled"
        return self

    def links_used(self, since=0):
        topics = (message.topic.split("/") for message in self.messages[since:])
        return [tuple(parts[1:]) for parts in topics if parts[0] == "link"]

    def hear(self, name, *others):
        self.agents[name].post(Change({"hears": others}))
