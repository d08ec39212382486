"""Weighted limits: bounds on Σ weight · share over any agents. Unlike groups, they may overlap."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from apportion.model.fields import Model, Name, Number, check_hard_max, is_unset

MAX_LIMITS = 100
MIN_WEIGHT, MAX_WEIGHT = 1e-6, 1e6


def _check_weight(weight: float) -> float:
    if weight <= 0:
        raise ValueError(f"must be above 0, not {weight:g}")
    if not MIN_WEIGHT <= weight <= MAX_WEIGHT:
        raise ValueError(f"must be from {MIN_WEIGHT:g} to {MAX_WEIGHT:g}, not {weight:g}")
    return weight


Weight = Annotated[Number, AfterValidator(_check_weight)]
"""Above 0, so that lowering a share never breaks a max."""


class WeightedLimit(Model):
    """A limit on Σ weight · share."""

    id: Name
    """A unique name."""
    min: Number | None = Field(default=None, exclude_if=is_unset)
    """The least sum."""
    max: Number
    """The greatest sum."""
    hard_max: Number | None = Field(default=None, exclude_if=is_unset)
    """No live change raises `max` past this."""
    of: dict[Name, Weight] = Field(min_length=1)
    """Each agent's weight: `{r1: 1, r2: 0.5}`."""

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if self.min is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:.12g}) is above max ({self.max:.12g})")
        check_hard_max(self.max, self.hard_max)
        return self
