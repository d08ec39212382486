"""Two textbook methods on the dual, each tuned with the answer known, and counted to 1e-6.

A round is one message to each neighbour. Each column of the arrays tries one step size.
"""

from collections.abc import Iterator

import numpy as np

import apportion
from apportion import Scenario
from apportion.model.topology import shape_links

STEPS = np.logspace(-6, 0, 61)
MOST_ROUNDS = 20_000
TOLERANCE = 1e-6


def adjacency_of(scenario: Scenario) -> np.ndarray:
    adjacency = np.zeros((len(scenario.agents),) * 2)
    for i, j in shape_links(scenario.topology, len(adjacency)):
        adjacency[i, j] = adjacency[j, i] = 1
    return adjacency


class Dual:
    steps = STEPS

    def __init__(self, scenario: Scenario) -> None:
        rows = [(a.cost.a, a.cost.b, a.min, a.max) for a in scenario.agents]
        self.a, self.b, self.low, self.high = np.array(rows).T[:, :, None]
        self.total, count = scenario.total, len(rows)
        self.best = np.array([[a.share] for a in apportion.solve(scenario).agents.values()])
        self.adjacency, self.part = adjacency_of(scenario), self.total / count

    def supply(self, price: np.ndarray) -> np.ndarray:
        return np.clip(self.low + (price - self.b) / self.a, self.low, self.high)

    def weights(self) -> np.ndarray:
        degree = self.adjacency.sum(axis=1)
        weights = self.adjacency / (1 + np.maximum.outer(degree, degree))
        return weights + np.diag(1 - weights.sum(axis=1))

    def respond(self, pull: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each agent's own step of ADMM: its price, and its share at that price."""
        unbounded = (pull - self.low + self.b / self.a) / (weight + 1 / self.a)
        price = (pull - self.supply(unbounded)) / weight
        return price, self.supply(price)

    def admm(self, relaxation: float = 0.9) -> Iterator[np.ndarray]:
        """Edge-based, relaxed ADMM."""
        tails, heads = np.nonzero(self.adjacency)
        opposite = np.lexsort((tails, heads))
        incidence = np.eye(len(self.adjacency))[:, tails]
        weight = self.adjacency.sum(axis=1, keepdims=True) / self.steps
        messages = np.zeros((len(tails), len(self.steps)))
        while True:
            price, shares = self.respond(incidence @ messages + self.part, weight)
            reflected = 2 * price[..., heads, :] / self.steps - messages[..., opposite, :]
            messages = messages + relaxation * (reflected - messages)
            yield shares

    def gradient_tracking(self) -> Iterator[np.ndarray]:
        weights, price = self.weights(), np.zeros((len(self.a), len(STEPS)))
        tracker = self.supply(price) - self.total / len(self.a)
        while True:
            before, price = self.supply(price), weights @ price - STEPS * tracker
            tracker = weights @ tracker + self.supply(price) - before
            yield self.supply(price)

    def tune(self, method: Iterator[np.ndarray]) -> tuple[int, float]:
        """The rounds and the step of the run that first gets within the tolerance, and stays."""
        arrival = np.ones(len(self.steps), dtype=int)
        with np.errstate(over="ignore", invalid="ignore"):
            for number, shares in enumerate(method, start=1):
                close = abs(shares - self.best).max(axis=0) <= TOLERANCE * self.total
                arrival[~close] = number + 1
                if number >= min(2 * arrival.min() + 20, MOST_ROUNDS):
                    break
        return int(arrival.min()), float(self.steps[arrival.argmin()])
