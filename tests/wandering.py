"""Robots that wander on a unit square, and hear only those within reach."""

import random

from apportion import Agent, Polynomial, Scenario
from tests.fleets import least_cost_shares

SPEED = 0.05  # of the square's side, in a second


class Wanderers:
    """Each heads for a random point, and then for the next. They share half of what they can do."""

    def __init__(self, count, reach, seed, **replicator):
        self._rng, self._reach, self._time = random.Random(seed), reach, 0.0
        self._places = [self._point() for _ in range(count)]
        self._goals = [self._point() for _ in range(count)]
        spans = (0.05, 0.5), (0, 4), (10, 30)
        columns = [[self._rng.uniform(*span) for _ in range(count)] for span in spans]
        self.agents = [
            Agent(id=f"r{k}", max=high, cost=Polynomial(c2=c2, c1=c1))
            for k, (c2, c1, high) in enumerate(zip(*columns, strict=True))
        ]
        self.scenario = Scenario(
            total=sum(agent.max for agent in self.agents) / 2,
            topology={"reported": True},
            replicator={"drives_shares": True, **replicator},
            agents=self.agents,
        )
        self.connected = []  # whether all were, at each call of `hears`

    def hears(self, time):
        """Move on to this time, and give each robot's list."""
        self._move(SPEED * (time - self._time))
        self._time, places = time, self._places
        near = [
            [j for j, there in enumerate(places) if j != i and abs(there - here) <= self._reach]
            for i, here in enumerate(places)
        ]
        reached = [0]
        for i in reached:
            reached += [j for j in near[i] if j not in reached]
        self.connected.append(len(reached) == len(near))
        return {f"r{i}": [f"r{j}" for j in others] for i, others in enumerate(near)}

    def excess(self, shares):
        """The cost above the least for the same sum, as a part of that. To hold less is no gain."""

        def cost(shares):
            pairs = zip(self.agents, shares, strict=True)
            return sum(agent.cost.c2 * w**2 + agent.cost.c1 * w for agent, w in pairs)

        return cost(shares) / cost(least_cost_shares(self.agents, sum(shares)).values()) - 1

    def _point(self):
        return complex(self._rng.random(), self._rng.random())

    def _move(self, distance):
        for i, goal in enumerate(self._goals):
            way = goal - self._places[i]
            if abs(way) <= distance:
                self._places[i], self._goals[i] = goal, self._point()
            else:
                self._places[i] += way * distance / abs(way)
