"""Repairs for a graph in which links are one-way, or dead, so that not just any repair will do."""

from collections.abc import Collection, Sequence

from apportion.model.graph import Arc, both_ways, strong_pieces


def bridge(
    present: Sequence[bool],
    arcs: Collection[Arc],
    barred: Collection[Arc],
    failed: Collection[Arc],
    *,
    two_way: bool,
) -> list[Arc]:
    """Few extra arcs, none of them `barred`, that let all reach all as far as that can be done.

    Each leads out of a piece that reaches no other, and if it can, into one that no other reaches.
    So a one-way ring that has lost an agent is closed by one arc. Where a repair has `failed`,
    the smaller of its two pieces is out of range, and is given no other.
    """
    extra: list[Arc] = []
    while True:
        whole = {*arcs, *(both_ways(extra) if two_way else extra)}
        pieces = [p for p in strong_pieces(len(present), whole) if present[p[0]]]
        home = {agent: number for number, piece in enumerate(pieces) for agent in piece}
        leaving = {home[i] for i, j in whole if home[i] != home[j]}
        entered = {home[j] for i, j in whole if home[i] != home[j]}
        hopeless = {
            min((len(pieces[home[end]]), -end, home[end]) for end in (i, j))[2]
            for i, j in failed
            if i in home and j in home and home[i] != home[j]
        }
        hopeful = [k for k in range(len(pieces)) if k not in hopeless]
        found = (
            (i, j)
            for sink in reversed(hopeful)
            if sink not in leaving
            for other in sorted(hopeful, key=entered.__contains__)
            if other != sink
            for j in pieces[other]
            for i in pieces[sink]
            if (i, j) not in barred
        )
        if (arc := next(found, None)) is None:
            return extra
        extra.append((min(arc), max(arc)) if two_way else arc)
