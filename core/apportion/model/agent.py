"""One agent, as a file, a program or a seat describes it."""

from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import Discriminator, Field, Tag, ValidationInfo, model_validator

from apportion.model.costs import MAX_PRICE, Cost, Custom, Exponential, Fair, Polynomial, Quadratic
from apportion.model.device import Device
from apportion.model.errors import PlacedError
from apportion.model.fields import (
    Heard,
    Model,
    Name,
    Number,
    Seconds,
    check_hard_max,
    is_empty,
    is_unset,
)
from apportion.model.groups import GroupName
from apportion.model.kinds import MAX_KINDS, UNTRIED, Kind, capacity_used
from apportion.model.phases import Phases
from apportion.model.steps import Steps

_IN_KINDS = Polynomial.model_construct(c2=0.0, c1=0.0, c0=0.0)  # the cost of an agent with kinds
STOPPING_KEYS = ("min_on", "min_off", "rotate")


class Placeholder(Model):
    """An agent whose node brings its own limits and cost."""

    id: Name
    hard_max: Number | None = Field(default=None, exclude_if=is_unset)
    start: Number | None = None
    fallback: Number = 0.0
    group: GroupName | None = Field(default=None, exclude_if=is_unset)
    device: Device | None = Field(default=None, exclude_if=is_unset)
    hears: Heard | None = Field(default=None, exclude_if=is_unset)
    phases: Phases | None = Field(default=None, exclude_if=is_unset)
    min_on: Seconds = Field(default=0.0, exclude_if=is_empty)
    min_off: Seconds = Field(default=0.0, exclude_if=is_empty)
    rotate: Annotated[Seconds, Field(gt=0)] | None = Field(default=None, exclude_if=is_unset)
    ramp: Annotated[Number, Field(gt=0)] | None = Field(default=None, exclude_if=is_unset)


class Agent(Model):
    """One agent: its limits, its cost, and the share that it takes when it is on its own."""

    id: Name
    """A unique name, in any script."""
    min: Number = 0.0
    """The least share. It may be negative."""
    max: Number
    """The greatest share. With `kinds`, the capacity that they use together."""
    hard_max: Number | None = Field(default=None, exclude_if=is_unset)
    """No live change raises `max` past this."""
    cost: Cost = Field(exclude_if=lambda cost: cost is _IN_KINDS)
    """What a share costs. Left out with `kinds`."""
    start: Number | None = None
    """The share from which the replicator starts."""
    fallback: Number = 0.0
    """The share while it starts, stops or is cut off. It may lie outside the limits."""
    can_stop: bool = Field(default=False, exclude_if=is_unset)
    """The share may also be 0, at no cost. A `max` below `min` keeps it off."""
    group: GroupName | None = Field(default=None, exclude_if=is_unset)
    """The innermost group that it is in."""
    device: Device | None = Field(default=None, exclude_if=is_unset)
    """Where its node commands a device over MQTT."""
    hears: Heard | None = Field(default=None, exclude_if=is_unset)
    """With reported links, the ids of those whose messages reach it."""
    phases: Phases | None = Field(default=None, exclude_if=is_unset)
    """The phases that it draws on, such as `[L1, L2]`."""
    min_on: Seconds = Field(default=0.0, exclude_if=is_empty)
    """With `can_stop`, seconds that it stays on."""
    min_off: Seconds = Field(default=0.0, exclude_if=is_empty)
    """With `can_stop`, seconds that it stays off."""
    rotate: Annotated[Seconds, Field(gt=0)] | None = Field(default=None, exclude_if=is_unset)
    """With `can_stop`, seconds after which it makes way for one that waits."""
    ramp: Annotated[Number, Field(gt=0)] | None = Field(default=None, exclude_if=is_unset)
    """The most that its command rises in a second."""
    kinds: dict[Name, Kind] | None = Field(
        default=None, min_length=1, max_length=MAX_KINDS, exclude_if=is_unset
    )
    """Under `totals`, the kinds of work that it does, by name."""

    @model_validator(mode="before")
    @classmethod
    def _leave_cost_to_kinds(cls, data: object) -> object:
        if isinstance(data, dict) and data.get("kinds") is not None:
            return {"cost": _IN_KINDS, **data}
        return data

    @model_validator(mode="after")
    def _check_limits(self, info: ValidationInfo) -> Self:
        if self.kinds is not None:
            self._check_kinds(self.kinds)
        if self.device is not None:
            self.device.check_for(self.kinds)
        if self.min > self.max and not self.can_stop:
            raise ValueError(f"min ({self.min:.12g}) is above max ({self.max:.12g})")
        check_hard_max(self.max, self.hard_max)
        for key in STOPPING_KEYS:
            if getattr(self, key) and not self.can_stop:
                raise PlacedError((key,), "means nothing without `can_stop: true`")
            if getattr(self, key) and self.min <= 0:
                raise PlacedError((key,), f"needs a min above 0, not {self.min:.12g}")
        if self.rotate and not isinstance(self.cost, Fair):
            cause = "needs a `fair` cost: among costs in money, the cheapest agents run"
            raise PlacedError(("rotate",), cause)
        if self.is_kept_off:
            return self
        if isinstance(self.cost, Exponential) and self.marginal(self.max) > MAX_PRICE:
            raise ValueError("min and max are too close for an exponential cost; make them equal")
        # Try the user's functions while the error can be shown.
        if isinstance(self.cost, Custom) and info.context != UNTRIED:
            self.cost.check(self.min, self.max)
        return self

    def _check_kinds(self, kinds: Mapping[str, Kind]) -> None:
        for key, unset in (("cost", _IN_KINDS), ("min", 0), ("fallback", 0)):
            if getattr(self, key) != unset:
                raise PlacedError((key,), f"with `kinds`, each kind has a `{key}` of its own")
        for key, unset_too in (
            ("can_stop", False),
            ("phases", None),
            ("start", None),
            ("ramp", None),
        ):
            if getattr(self, key) is not unset_too:
                raise PlacedError((key,), f"`{key}` cannot go with several kinds of work")
        least = capacity_used(kinds, {name: kind.min for name, kind in kinds.items()})
        if least > self.max * (1 + 1e-14):
            cause = f"{self.max:.12g} is below the {least:.12g} that its kinds' minimums use"
            raise PlacedError(("max",), cause)

    @property
    def priority(self) -> int:
        return self.cost.priority if isinstance(self.cost, Fair) else 0

    @property
    def is_plain(self) -> bool:
        """Whether the paper's problem has a place for it."""
        extras = (self.can_stop, self.group, self.priority, self.phases, self.kinds)
        return not any(extras)

    @property
    def is_kept_off(self) -> bool:
        """Whether its max leaves it no share but 0."""
        return self.can_stop and self.max < self.min

    @property
    def is_consumer(self) -> bool:
        """Whether it runs below 0 alone, so that to stop is to rise."""
        return self.can_stop and self.min <= self.max < 0

    def is_off(self, share: float) -> bool:
        return self.can_stop and share == 0

    def admits(self, share: float) -> bool:
        return self.min <= share <= self.max or self.is_off(share)

    def highest(self, steps: Steps) -> float:
        """The most that it may be given."""
        low, high = steps.within(self.min, self.max)
        return 0.0 if self.can_stop and (low > high or high < 0) else high

    def gap(self, steps: Steps) -> float:
        """No share lies between this and 0. It is 0 for all but a consumer that can stop."""
        return steps.down(self.max) if self.is_consumer else 0.0

    def fixed_at(self, share: float) -> "Agent":
        """The agent with no room to move. Its cost may depend on the limits, so it is restated."""
        cost = Polynomial.model_construct(c2=0.0, c1=0.0, c0=self.charge(share))
        return self.model_copy(update={"min": share, "max": share, "cost": cost, "can_stop": False})

    def between(self, low: float, high: float, *, can_stop: bool) -> "Agent":
        """The agent within narrower limits. The paper's costs would move with those."""
        cost: Cost = self.cost
        if isinstance(cost, Exponential | Quadratic) and (low, high) != (self.min, self.max):
            cost = Custom.model_construct(cost=self.value, derivative=self.marginal)
        return self.model_copy(update={"min": low, "max": high, "cost": cost, "can_stop": can_stop})

    def bounded_by(self, hard_max: float | None) -> "Agent":
        """The agent under somebody else's `hard_max` too. The lower one holds."""
        if hard_max is None or (self.hard_max is not None and self.hard_max <= hard_max):
            return self
        low = self.min if self.can_stop else min(self.min, hard_max)
        limits = {"min": low, "max": min(self.max, hard_max), "hard_max": hard_max}
        return self.model_copy(update=limits)

    def check_steps(self, steps: Steps) -> None:
        """Raise ValueError unless every share that it may be given can be a multiple."""
        low, high = steps.within(self.min, self.max)
        if low > high and not self.is_kept_off:
            raise ValueError(
                f"its limits, {self.min:.12g} to {self.max:.12g}, hold no multiple of the "
                f"resolution {steps.size:.12g}"
            )

    def charge(self, share: float) -> float:
        """What a share costs, which is nothing for an agent that is off.

        One that earns by running at 0 is never off.
        """
        if self.is_off(share):
            return min(self.value(0.0), 0.0) if self.min <= 0 <= self.max else 0.0
        return self.value(share)

    def value(self, share: float) -> float:
        """The cost of a share, while the agent runs."""
        return self.cost.value(share, self.min, self.max)

    def marginal(self, share: float) -> float:
        """The marginal cost at a share."""
        return self.cost.marginal(share, self.min, self.max)


def _entry_kind(entry: object) -> str:
    if isinstance(entry, dict):
        return "placeholder" if entry.keys() <= Placeholder.model_fields.keys() else "agent"
    return "placeholder" if isinstance(entry, Placeholder) else "agent"


Entry = Annotated[
    Annotated[Agent, Tag("agent")] | Annotated[Placeholder, Tag("placeholder")],
    Discriminator(_entry_kind),
]
