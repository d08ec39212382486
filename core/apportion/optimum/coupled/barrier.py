"""A portion's side of the primal-dual interior point."""

from collections.abc import Mapping

from apportion.optimum.coupled.messages import Sums
from apportion.optimum.coupled.system import System

# Keeps the theta of a straight piece finite, as a part of the stage's typical curvature.
_DAMPING = 1e-10


def centre(system: System, mu: float) -> None:
    """Start in the middle, with every bound's distance times its multiplier at `mu`."""
    for own in system.capacities:
        own.toll = 0.0
    for line in system.lines:
        for p in line.free:
            p.x, p.s, p.t, p.dx = p.start, p.start - p.low, p.high - p.start, p.width
            p.z, p.v = mu / p.s, mu / p.t
            p.second_z = p.second_v = 0.0


def linearise(system: System, prices: Mapping[str, float], unit: float) -> Sums:
    """By row: where a pure Newton step would leave its load, and what a unit of mu adds to that.

    The numbers are the gap, the count of bounds, and what the values are worth.
    """
    loads, pushes, centring = system.charge(prices), [], []
    gap = worth = 0.0
    count, damping = 0, _DAMPING * unit
    for line in system.lines:
        pays = line.pays
        thetas = push = inwards = 0.0
        for p in line.free:
            marginal, s, t = p.marginal(), p.s, p.t
            p.theta = theta = 1 / (p.q + p.z / s + p.v / t + damping / (p.width * p.width))
            p.reduced = reduced = marginal + pays
            thetas += theta
            push -= theta * reduced
            inwards += theta * (1 / s - 1 / t)
            gap += s * p.z + t * p.v
            worth += abs(marginal * p.x)
        count += 2 * len(line.free)
        line.theta = thetas
        pushes.append(push)
        centring.append(inwards)
    matrix = system.matrix()
    after = [a + b for a, b in zip(loads, system.flows(pushes, mend=True), strict=True)]
    rows = system.by_row(after, system.flows(centring, mend=False))
    return Sums(rows, [gap, count, worth], matrix=matrix)


def predict(system: System, changes: Mapping[str, float]) -> Sums:
    """The pure Newton step: its second-order term in the gap, and by row what makes up for that."""
    peak, second, pushes = correct(system, changes, 0.0, 0.0).peak, 0.0, []
    for line in system.lines:
        push = 0.0
        for p in line.free:
            p.second_z, p.second_v = p.dx * p.dz, -p.dx * p.dv
            second += p.second_z + p.second_v
            push += p.theta * (p.second_v / p.t - p.second_z / p.s)
        pushes.append(push)
    return Sums(system.by_row(system.flows(pushes, mend=False)), [second], peak)


def correct(system: System, changes: Mapping[str, float], mu: float, second: float) -> Sums:
    """Work out the step towards `mu`. A length of 1 / `peak` would reach the first bound."""
    pushes, peak = [], 0.0
    for line in system.lines:
        push = 0.0
        for p in line.free:
            p.dz, p.dv = (mu - second * p.second_z) / p.s, (mu - second * p.second_v) / p.t
            p.dx = p.theta * (p.dz - p.dv - p.reduced)
            push += p.dx
        pushes.append(push)
    for line, more in zip(system.lines, system.changes(pushes, changes), strict=True):
        for p in line.free:
            p.dx = dx = p.dx - p.theta * more
            down, up = -dx / p.s, dx / p.t
            p.dz += p.z * (down - 1)
            p.dv += p.v * (up - 1)
            peak = max(peak, down, up, -p.dz / p.z, -p.dv / p.v)
    return Sums(peak=peak)


def move(system: System, length: float, most: float) -> None:
    """No distance or multiplier gives up more than `most` of itself.

    A piece whose distance to a bound shrinks fast, and faster than the multiplier, will end on it.
    """
    for own in system.capacities:
        own.toll += length * own.change
    for line in system.lines:
        for p in line.free:
            s, t, z, v = p.s, p.t, p.z, p.v
            dx = min(max(length * p.dx, -most * s), most * t)
            if s < t:
                p.side = -(p.dx * z < p.dz * s and dx < -0.3 * s)
            else:
                p.side = int(-p.dx * v < p.dv * t and dx > 0.3 * t)
            p.x, p.s, p.t = p.x + dx, s + dx, t - dx
            p.z, p.v = z + max(length * p.dz, -most * z), v + max(length * p.dv, -most * v)
