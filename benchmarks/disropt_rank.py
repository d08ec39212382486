"""One MPI rank of DISROPT's gradient tracking on the dual. Its argument is a JSON task."""

import json
import os
import sys
import time
from types import SimpleNamespace

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import GradientTracking
from mpi4py import MPI


class Yielding:
    """DISROPT polls for messages in a tight loop. This gives the core away after each miss."""

    def __init__(self, communicator):
        self._communicator = communicator

    def __getattr__(self, name):
        return getattr(self._communicator, name)

    def Iprobe(self, **where):
        found = self._communicator.Iprobe(**where)
        if not found:
            os.sched_yield()
        return found


def main():
    task, world = json.loads(sys.argv[1]), MPI.COMM_WORLD
    a, b, low, high = task["agents"][world.rank]
    weights = task["weights"][world.rank]
    neighbours = [j for j, weight in enumerate(weights) if weight and j != world.rank]

    def supply(price):
        return np.clip(low + (price - b) / a, low, high)

    def barrier():
        request = world.Ibarrier()
        while not request.Test():
            os.sched_yield()

    agent = Agent(in_neighbors=neighbours, out_neighbors=neighbours, in_weights=weights)
    agent.communicator.comm = Yielding(agent.communicator.comm)
    # A plain function for the gradient spares DISROPT its automatic differentiation.
    dual = SimpleNamespace(subgradient=lambda price: supply(price) - task["total"] / world.size)
    agent.problem = SimpleNamespace(objective_function=dual)
    seconds = []
    for _ in range(task["repeats"]):
        method = GradientTracking(agent, np.zeros((1, 1)))
        barrier()
        began = time.perf_counter()
        method.run(iterations=task["iterations"], stepsize=task["step"])
        barrier()
        seconds.append(time.perf_counter() - began)
    shares = world.gather(supply(method.x).item())
    if world.rank == 0:
        print(json.dumps({"seconds": seconds, "shares": shares}))


if __name__ == "__main__":
    main()
