"""What parent and child say to each other where rows overlap: orders go down, and sums come up."""

import math
from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass, field
from typing import Annotated, Literal, NamedTuple, TypeVar

from pydantic import Field

from apportion.model.errors import ProtocolError
from apportion.model.fields import Fraction, Real, RowKey
from apportion.model.kinds import MAX_KINDS
from apportion.model.overlap import MAX_OVERLAPPING_ROWS

MINIMUMS, FILL = 0, 1
"""The first two stages. Those of the variables' gains follow, and the last is the cost's."""
COST = -1

_T = TypeVar("_T")
_MAX_ROWS = MAX_OVERLAPPING_ROWS + MAX_KINDS + 1
ByRow = Annotated[dict[RowKey, _T], Field(max_length=_MAX_ROWS)]
Numbers = Annotated[list[Real], Field(max_length=4)]
Size = Annotated[Real, Field(ge=0)]
Task = Literal[
    "begin", "leap", "predict", "correct", "move", "guess", "recall", "settle", "resume", "end"
]
Basis = Literal["early", "held", "solved"]

# By task: how many numbers its sums have for each row, and how many others.
_SHAPES = {
    "survey": (3, 2),
    "predict": (1, 1),
    "correct": (0, 0),
    **dict.fromkeys(("begin", "leap", "move", "resume"), (2, 3)),
    **dict.fromkeys(("guess", "recall", "settle"), (3, 2)),
}


class Cut(NamedTuple):
    """Values up to this `tier` give up this `part` of what they have above their min."""

    tier: Annotated[int, Field(ge=0, le=2)]
    part: Fraction


class Usage(NamedTuple):
    """What values put on a row. `load` + `rest` is never below the exact sum.

    `size` adds up their magnitudes. `spare` is what they have above their minimums, up to each
    tier: values that are no short decimals, those that are on no limit, and all.
    """

    load: Real
    rest: Real
    size: Size
    spare: tuple[Size, Size, Size]


@dataclass(frozen=True)
class Order:
    """Goes down, and sums answer it unless it is the `end`. `Portion` says what each task is.

    `rows` has prices, or changes to them. `full` rows have no room above the minimums.
    """

    task: Task
    rows: ByRow[Real] = field(default_factory=dict)
    numbers: Numbers = field(default_factory=list)
    stage: Annotated[int, Field(ge=COST, lt=2**20)] = COST
    full: Annotated[list[RowKey], Field(max_length=_MAX_ROWS)] = field(default_factory=list)
    cuts: ByRow[Cut] = field(default_factory=dict)
    step: Literal["order"] = "order"


@dataclass(frozen=True)
class Sums:
    """Goes up. All is added over the subtree, but for `peak`, which is the highest.

    The `matrix` is symmetric, and has each pair once. Numbers that overflow leave it `broken`.
    """

    rows: ByRow[Numbers] = field(default_factory=dict)
    numbers: Numbers = field(default_factory=list)
    peak: Real = 0.0
    matrix: ByRow[ByRow[Real]] = field(default_factory=dict)
    usage: ByRow[Usage] = field(default_factory=dict)
    broken: bool = False
    step: Literal["sums"] = "sums"


@dataclass(frozen=True)
class Scaling:
    """A trim. Its cuts are of the `solved` values, or of those `held` where solving has failed.

    An `early` one is of those held while solving goes on, and means nothing after that.
    """

    cuts: ByRow[Cut]
    basis: Basis
    step: Literal["scaling"] = "scaling"


def check_shape(sums: Sums, task: str, rows: Set[str]) -> None:
    """Raises ProtocolError unless these can be the sums that a task gives for these rows."""
    by_row, numbers = _SHAPES[task]
    fits = len(sums.numbers) == numbers and sums.rows.keys() == (rows if by_row else set())
    fits = fits and all(len(terms) == by_row for terms in sums.rows.values())
    if not (fits or sums.broken):
        raise ProtocolError(f"a child's sums are no answer to {task}")


def add_sums(parts: Sequence[Sums]) -> Sums:
    if len(parts) == 1:
        return parts[0]
    if any(part.broken for part in parts):
        return Sums(broken=True)
    rows: dict[str, list[list[float]]] = {}
    usage: dict[str, list[Usage]] = {}
    matrix: dict[str, dict[str, float]] = {}
    for part in parts:
        for key, terms in part.rows.items():
            rows.setdefault(key, []).append(terms)
        for key, used in part.usage.items():
            usage.setdefault(key, []).append(used)
        for key, entries in part.matrix.items():
            into = matrix.setdefault(key, {})
            for other, entry in entries.items():
                into[other] = into.get(other, 0.0) + entry
    return Sums(
        {key: _add(terms) for key, terms in rows.items()},
        _add([part.numbers for part in parts]),
        max(part.peak for part in parts),
        matrix,
        {key: add_usage(used) for key, used in usage.items()},
    )


def add_usage(parts: Sequence[Usage]) -> Usage:
    terms = [term for part in parts for term in part[:2]]
    load = math.fsum(terms)
    rest = math.fsum([*terms, -load])
    if math.fsum([*terms, -load, -rest]) > 0:
        rest = math.nextafter(rest, math.inf)
    unclean, inside, every = _add(part.spare for part in parts)
    return Usage(load, rest, sum(part.size for part in parts), (unclean, inside, every))


def _add(lists: Iterable[Sequence[float]]) -> list[float]:
    return list(map(math.fsum, zip(*lists, strict=True)))
