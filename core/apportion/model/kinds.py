"""Kinds of work. Each has a total of its own, and a robot does several from one capacity."""

import math
from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import Field, ValidationInfo, model_validator

from apportion.model.costs import Cost, Custom, Fair
from apportion.model.errors import PlacedError
from apportion.model.fields import Model, Number, is_empty
from apportion.model.limits import Weight

MAX_KINDS = 16
UNTRIED = "untried"
"""The context of a validation that leaves the trial of a user's cost to its caller."""

Amount = Annotated[Number, Field(ge=0)]


class Kind(Model):
    """One kind of work at one agent."""

    min: Amount = Field(default=0.0, exclude_if=is_empty)
    """The least of this kind."""
    max: Amount
    """The most of this kind."""
    uses: Weight = 1.0
    """The capacity that one unit uses."""
    cost: Cost
    """What this kind costs."""
    fallback: Amount = Field(default=0.0, exclude_if=is_empty)
    """Its share when the agent is on its own."""

    @model_validator(mode="after")
    def _check(self, info: ValidationInfo) -> Self:
        if self.min > self.max:
            raise ValueError(f"min ({self.min:.12g}) is above max ({self.max:.12g})")
        if isinstance(self.cost, Fair) and self.cost.priority:
            raise PlacedError(("cost", "priority"), "priorities cannot go with several kinds")
        if isinstance(self.cost, Custom) and info.context != UNTRIED:
            self.cost.check(self.min, self.max)
        return self

    def value(self, share: float) -> float:
        return self.cost.value(share, self.min, self.max)

    def marginal(self, share: float) -> float:
        return self.cost.marginal(share, self.min, self.max)


def capacity_used(kinds: Mapping[str, Kind], shares: Mapping[str, float]) -> float:
    return math.fsum(kind.uses * shares.get(name, 0.0) for name, kind in kinds.items())
