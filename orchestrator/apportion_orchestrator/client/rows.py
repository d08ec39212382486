"""A result's limits on sums as one list of rows, which every view shows alike."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from apportion.model.constraints import Constraint, constraints_of, phase_row
from apportion.model.groups import MAX_NESTING, Group
from apportion.model.limits import WeightedLimit
from apportion.model.names import key_of
from apportion.model.phases import Phase
from apportion.model.result import Result, RowResult, exceeds

Sort = Literal["kind", "group", "phase", "limit"]

_MET = 1e-8  # of a kind's total: what the solver may leave unplaced


class ShownRow(NamedTuple):
    """A kind's total, a group, a group on one `phase`, or a weighted limit.

    `owner` is the id of the kind, group or limit. A kind's `max` is its total. `state` is `over`,
    `under`, `at max` or `at min`, for a total that must be met also `short` or `met`, or empty.
    Under a meter, `max` is what the `other` load leaves of the `fuse`.
    """

    sort: Sort
    owner: str
    state: str
    allocated: float
    min: float | None
    max: float
    price: float | None = None
    depth: int = 0
    phase: Phase | None = None
    fuse: float | None = None
    other: float | None = None

    @property
    def id(self) -> str:
        return phase_row(self.owner, self.phase) if self.phase else self.owner

    @property
    def label(self) -> str:
        """Its name in a sentence."""
        word = {"kind": "total ", "group": "group ", "phase": "", "limit": "limit "}[self.sort]
        return word + self.id

    @property
    def name(self) -> str:
        """Its name in a list of rows."""
        return self.id if self.sort == "group" else self.label

    @property
    def missed(self) -> bool:
        return self.state in ("over", "under", "short")


def rows_of(result: Result) -> list[ShownRow]:
    """The kinds, then each group followed by those inside it, and then the limits."""
    limits = (_row("limit", name, each, each.price) for name, each in result.limits.items())
    return [*_kinds(result), *_groups(result), *limits]


def noun_for(rows: Sequence[ShownRow]) -> str:
    """What to call one of these."""
    sorts = {row.sort for row in rows}
    return "group" if sorts <= {"group", "phase"} else "kind" if sorts == {"kind"} else "limit"


def find_row(result: Result, name: str) -> ShownRow | None:
    """The row that a `bound_by` or `blocking` names."""
    if limit := result.limits.get(name):
        return _row("limit", name, limit)
    if group := result.groups.get(name):
        return _row("group", name, group)
    owner = name.rpartition("/")[0]
    if group := result.groups.get(owner):
        return next((row for row in _own_rows(result, owner) if row.id == name), None)
    return None


def label_of(result: Result, name: str) -> str:
    row = find_row(result, name)
    return row.label if row else f"group {name}"


def constraints_in(
    result: Result,
    homes: Mapping[str, str | None],
    phases: Mapping[str, Sequence[Phase]],
    weights: Mapping[str, Mapping[str, float]],
) -> dict[str, Constraint]:
    """Who counts in each row, by its id. `homes` and `phases` are by agent, `weights` by limit."""
    groups = (
        Group.model_construct(id=name, min=group.min, max=group.max, group=group.group)
        for name, group in result.groups.items()
    )
    limits = (
        WeightedLimit.model_construct(id=name, max=limit.max, of=weights.get(name, {}))
        for name, limit in result.limits.items()
    )
    phased = any(group.phases for group in result.groups.values())
    rows = constraints_of(groups, homes.items(), limits, phases if phased else None)
    return {row.id: row for row in rows.values()}


def _row(sort: Sort, owner: str, sums: RowResult, price: float | None = None) -> ShownRow:
    state = "over" if sums.over else "under" if sums.under else sums.limit and f"at {sums.limit}"
    figures = sums.allocated, sums.min, sums.max, price
    return ShownRow(sort, owner, state or "", *figures, fuse=sums.fuse, other=sums.other)


def _kinds(result: Result) -> Iterator[ShownRow]:
    for kind, total in result.totals.items():
        placed = result.placed.get(kind, 0.0)
        full = placed >= total * (1 - _MET) and kind not in result.unmet
        states = ("", "at max") if result.ceiling else ("short", "met")
        state = "over" if exceeds(placed, total) else states[full]
        yield ShownRow("kind", kind, state, placed, None, total, result.prices.get(kind))


def _own_rows(result: Result, name: str) -> list[ShownRow]:
    group = result.groups[name]
    rows = [_row("phase", name, sums)._replace(phase=on) for on, sums in group.phases.items()]
    return rows or [_row("group", name, group)]


def _groups(result: Result) -> Iterator[ShownRow]:
    known = set(map(key_of, result.groups))
    inside: dict[str | None, list[str]] = defaultdict(list)
    for name, group in result.groups.items():
        outer = group.group and key_of(group.group)
        inside[outer if outer in known else None].append(name)

    def walk(outer: str | None, depth: int) -> Iterator[ShownRow]:
        for name in inside.pop(outer, []):
            yield from (row._replace(depth=depth) for row in _own_rows(result, name))
            if depth < MAX_NESTING:
                yield from walk(key_of(name), depth + 1)

    return walk(None, 0)
