"""Solves a problem with rows that overlap in one place, as a single portion."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from apportion.optimum.coupled.leader import Leader, Recollection
from apportion.optimum.coupled.portion import Memory, Portion
from apportion.optimum.coupled.problem import Owner, SharedRow, Standing


class Solution(NamedTuple):
    """By owner: its variables' values, and the row that binds it most.

    `waves` counts the trips down and up a tree that the same work would take.
    """

    values: Sequence[Sequence[float]]
    bound_by: Sequence[str | None]
    outcome: Standing
    waves: int
    memory: tuple[Memory, Recollection]


def solve_rows(
    owners: Sequence[Owner], rows: Mapping[str, SharedRow], last: Solution | None = None
) -> Solution:
    """The `last` solution, of a problem much like this one, is tried as a start."""
    memory, recollection = last.memory if last else (None, None)
    part, waves = Portion(owners, rows, memory), 1
    leader = Leader(rows, part.survey(), recollection)
    orders = leader.lead()
    try:
        order = next(orders)
        while True:
            waves += 1
            order = orders.send(part.answer(order))
    except StopIteration as done:
        order, outcome = done.value
    part.answer(order)
    return Solution(part.values, part.bound_by, outcome, waves, (part.memory, leader.recollection))
