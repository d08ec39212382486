"""A portion's side of the finish: Newton's method with each piece either on a bound or free.

A piece that would pass a bound is put on it, and one that would gain by leaving its bound is freed.
Once none is wrong and the rows add up, the conditions for an optimum hold to rounding, whatever the
start was. So this ends the interior point, and also starts from the last answer. Where linear costs
tie, the shares may then differ from those of a fresh start, at the same cost.
"""

import math
from collections.abc import Mapping

from apportion.optimum.coupled.messages import Sums
from apportion.optimum.coupled.system import Capacity, System

# A straight piece is given this part of the curvature that would double its price over its width.
_DAMPING = 1e-9


def check(
    system: System, prices: Mapping[str, float], unit: float, tolerance: float, *, release: bool
) -> Sums:
    """By row: its load, how far a Newton step moves that, and its size.

    The numbers count what is wrong, and the pieces that have come to a bound or want to leave one.
    `unit` is what a typical piece is worth. Bounds are left only with `release`.
    """
    loads, pushes, sizes, wrong = system.charge(prices), [], [], 0
    switched = 0
    tolls = {line: abs(line.use * own.toll) for own in system.capacities for line in own.lines}
    for own in system.capacities:
        if abs(own.over) > tolerance * abs(own.limit):
            wrong += 1
            _give_way(own)
    for line in system.lines:
        paid = sum([abs(a * prices.get(key, 0.0)) for key, a in line.column]) + tolls.get(line, 0)
        line.theta = push = 0.0
        for p in line.free:
            marginal = p.marginal()
            p.scale = scale = abs(marginal) + abs(p.q * p.x) + paid + unit / p.width
            p.reduced, p.theta = marginal + line.pays, 0.0
            if (p.side * p.reduced if p.side else abs(p.reduced)) > tolerance * scale:
                wrong += 1
                switched += abs(p.side)
                p.side *= not release
            if p.side:
                switched += bool(p.dx)
                p.dx = 0.0
            else:
                p.theta = 1 / max(p.q, _DAMPING * scale / p.width)
                line.theta += p.theta
                push -= p.theta * p.reduced
        pushes.append(push)
        size = sum([abs(p.x) + 1e-3 * min(p.width, 1.0) for p in line.pieces])
        sizes.append(-size if line.column and line.column[0][1] < 0 else size)  # a row's slack
    matrix = system.matrix()
    rows = system.by_row(loads, system.flows(pushes, mend=True), sizes)
    return Sums(rows, [wrong, switched], matrix=matrix)


def step(system: System, changes: Mapping[str, float]) -> None:
    pushes = [-sum([p.theta * p.reduced for p in line.free]) for line in system.lines]
    for line, more in zip(system.lines, system.changes(pushes, changes), strict=True):
        for p in line.free:
            if not p.side:
                p.dx = -p.theta * (p.reduced + more)
                p.x += p.dx
                p.put((p.x > p.high) - (p.x < p.low))
    for own in system.capacities:
        own.toll += own.change


def lock(system: System, *, is_fill: bool) -> None:
    """After a stage, only pieces that it is indifferent to may move."""
    for line in system.lines:
        for p in line.free:
            if p.side and -p.side * p.reduced > 1e-10 * p.scale:
                p.locked, p.fill_loss = True, p.reduced * is_fill


def reward(system: System) -> float:
    """The least reward for a unit of load at which the pieces that filling locked would stay."""
    locked = ((p, line.pays) for line in system.lines for p in line.pieces if p.fill_loss)
    return max((-(p.marginal() + pays) / p.fill_loss for p, pays in locked), default=-math.inf)


def _give_way(own: Capacity) -> None:
    """If no piece is free to make the capacity add up, free the one that minds least."""
    pieces = [(p, line) for line in own.lines for p in line.free]
    if all(p.side for p, _ in pieces):
        able = [(p, line) for p, line in pieces if p.side * own.over > 0]
        if able:
            piece, _ = max(able, key=lambda e: e[0].side * (e[0].marginal() + e[1].pays) / e[1].use)
            piece.side = 0
