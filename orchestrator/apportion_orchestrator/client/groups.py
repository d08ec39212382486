"""A result's groups as views need them: in order and indented, or as constraints."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from apportion.model.constraints import Constraint, constraints_of
from apportion.model.groups import MAX_NESTING, Group
from apportion.model.names import key_of
from apportion.model.result import GroupResult, Result


class IndentedGroup(NamedTuple):
    name: str
    depth: int
    group: GroupResult


def indented_groups(result: Result) -> list[IndentedGroup]:
    """Each group, followed by those inside it."""
    known = set(map(key_of, result.groups))
    inside: dict[str | None, list[str]] = defaultdict(list)
    for name, group in result.groups.items():
        outer = group.group and key_of(group.group)
        inside[outer if outer in known else None].append(name)

    def walk(outer: str | None, depth: int) -> Iterator[IndentedGroup]:
        for name in inside.pop(outer, []):
            yield IndentedGroup(name, depth, result.groups[name])
            if depth < MAX_NESTING:
                yield from walk(key_of(name), depth + 1)

    return list(walk(None, 0))


def constraints_in(result: Result, homes: Mapping[str, str | None]) -> dict[str, Constraint]:
    """Each group's row, by key, over the agents whose groups `homes` names."""
    groups = (
        Group.model_construct(id=name, min=group.min, max=group.max, group=group.group)
        for name, group in result.groups.items()
    )
    return constraints_of(groups, homes.items())


def group_state(group: GroupResult) -> str:
    if group.over or group.under:
        return "over" if group.over else "under"
    return f"at {group.limit}" if group.limit else ""
