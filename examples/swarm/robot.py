"""One robot of the swarm: it wanders, says whom it hears, and carries what it has traded for.

    python examples/swarm/robot.py r1

A real robot would ask its radio whom it hears. Here a robot's path follows from its name and the
clock, so each can work out where the others are.
"""

import math
import random
import signal
import sys
import time

from apportion_node import join

NAMES = [f"r{number}" for number in range(1, 13)]
MAX_KG = 30
LOOK_SECONDS = 0.25


class Robot:
    """On a square floor of side 1, with the depot in the middle."""

    def __init__(self, name: str) -> None:
        rng = random.Random(name)
        self.name = name
        self.reach = rng.uniform(0.25, 0.42)  # radios differ, so some links go one way only
        self._wear = rng.uniform(0.1, 0.3)
        self._swings = [(rng.uniform(0.04, 0.12), rng.uniform(0, math.tau)) for _ in "xy"]

    def place(self, now: float) -> list[float]:
        return [(1 + math.sin(pace * now + phase)) / 2 for pace, phase in self._swings]

    def hears(self, others: list["Robot"], now: float) -> list[str]:
        here = self.place(now)
        return [other.name for other in others if math.dist(other.place(now), here) <= other.reach]

    def cost(self, now: float) -> dict[str, object]:
        """A load costs more far from the depot, so the best split keeps changing."""
        way = math.dist(self.place(now), (0.5, 0.5))
        return {"kind": "polynomial", "c2": self._wear, "c1": round(8 * way)}


def carry(load: float) -> None:
    """A real robot would move its load here, and return once it carries no more than this."""


def main(name: str) -> None:
    robot, others = Robot(name), [Robot(other) for other in NAMES if other != name]
    stopped: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: stopped.append(received))
    hears, cost = robot.hears(others, time.time()), robot.cost(time.time())
    with join(name, max=MAX_KG, cost=cost, hears=hears, on_share=carry) as member:
        while not stopped:
            time.sleep(LOOK_SECONDS)
            now = time.time()
            if robot.hears(others, now) != hears:
                hears = robot.hears(others, now)
                member.set(hears=hears)
            if robot.cost(now) != cost:
                cost = robot.cost(now)
                member.set(cost=cost)


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1] not in NAMES:
        sys.exit(f"give one robot's name, from {NAMES[0]} to {NAMES[-1]}")
    main(sys.argv[1])
