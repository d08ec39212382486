"""The steps of the method `lots`. Each lists a subtree: its head, then each child's in turn.

They are dataclasses of plain tuples, so that thousands of lots are checked once on each link.
"""

from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import Field

from apportion.model.costs import MAX_PRIORITY
from apportion.model.fields import Number, Real, RowKey, is_empty
from apportion.model.limits import MAX_WEIGHT, MIN_WEIGHT
from apportion.optimum.fair.lots import Notice, Turn
from apportion.protocol.wire.codec import MAX_MEMBERS, Size

_RowWeight = Annotated[float, Field(ge=MIN_WEIGHT, le=MAX_WEIGHT)]
_FairWeight = Annotated[Number, Field(ge=1e-9)]
_Priority = Annotated[int, Field(ge=-MAX_PRIORITY, le=MAX_PRIORITY)]

RowClass = tuple[tuple[Size, _RowWeight], ...]
"""Rows by their number in the message, each with its weight."""

BareLot = Annotated[
    tuple[Size, Real, Real, bool, _FairWeight, _Priority, Real]
    | tuple[Size, Real, Real, bool, _FairWeight, _Priority, Real, Turn],
    Field(union_mode="left_to_right"),
]
"""A `Lot` without its rows, and with a turn only if it has one."""


@dataclass(frozen=True)
class Lots:
    """Goes up. Lots in the same rows share one of the `classes`, whose number is in `of`.

    They are `sure` if no agent can hold more than its lot says.
    """

    rows: Annotated[list[RowKey], Field(max_length=MAX_MEMBERS)]
    classes: Annotated[list[RowClass], Field(max_length=MAX_MEMBERS)]
    of: list[Size]
    lots: Annotated[list[BareLot], Field(min_length=1, max_length=MAX_MEMBERS)]
    sure: Annotated[bool, Field(exclude_if=is_empty)] = False
    step: Literal["lots"] = "lots"


@dataclass(frozen=True)
class Awards:
    """Goes down: a share for each lot, the row that holds it there, and the total's price.

    A share that is `free` may be taken at once, since nobody must make room for it.
    """

    shares: list[Real]
    bound_by: list[RowKey | None]
    price: Real | None
    notices: Annotated[list[Notice | None], Field(exclude_if=is_empty)] = field(
        default_factory=list
    )
    free: Annotated[list[bool], Field(exclude_if=is_empty)] = field(default_factory=list)
    step: Literal["awards"] = "awards"


@dataclass(frozen=True)
class Cutback:
    """Goes down at any time: hold no more than these. A lot with none keeps its award."""

    shares: list[Real | None]
    step: Literal["cutback"] = "cutback"
