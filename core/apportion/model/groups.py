"""Groups: limits on the sum of some agents' shares. They nest, and never overlap."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from apportion.model.errors import Place, PlacedError
from apportion.model.feed import GroupMeter
from apportion.model.fields import Model, Name, Number, check_hard_max, is_unset
from apportion.model.names import key_of
from apportion.model.phases import PHASES, Phase
from apportion.model.wording import did_you_mean, quote, some

MAX_GROUPS = 2000
MAX_NESTING = 8

OVERLAP = (
    "an agent can be in one group only, and through it in those around that one. For a device on "
    "several phases, write `phases: [L1, L2, L3]`. For any other limits that overlap, write "
    "`limits: [{id: aisle, max: 10, of: {r1: 1, r2: 1}}]`"
)

_BETWEEN_NAMES = (re.compile(r"[,;+/|&]|\band\b"), re.compile(r"[\s,;+/|&-]+"))


def _one_group(value: object) -> object:
    if isinstance(value, list | tuple) and len(value) > 1:
        raise ValueError(OVERLAP)
    return value


GroupName = Annotated[Name, BeforeValidator(_one_group)]

GroupMax = Annotated[
    Annotated[Number, Tag("[one]")] | Annotated[dict[Phase, Number], Tag("[each]")],
    Discriminator(lambda value: "[each]" if isinstance(value, Mapping) else "[one]"),
]
"""One number for every phase, or one for each."""


class Group(Model):
    """A limit on a sum of shares, such as a fuse or a zone."""

    id: Name
    """A unique name."""
    min: Number | None = None
    """The least sum. It gives way to the total and to any `max`."""
    max: GroupMax
    """The greatest sum. With phases it holds on each, or is `{L1: 32, L2: 32, L3: 25}`."""
    hard_max: Number | None = Field(default=None, exclude_if=is_unset)
    """No live change raises `max` past this."""
    group: GroupName | None = None
    """The group around this one."""
    meter: GroupMeter | None = Field(default=None, exclude_if=is_unset)
    """Reads the other load on this fuse, which comes off `max`."""

    @model_validator(mode="before")
    @classmethod
    def _give_stale_max_to_the_meter(cls, data: object) -> object:
        """It may be written beside `max` too."""
        if not isinstance(data, dict) or "stale_max" not in data:
            return data
        rest = {key: value for key, value in data.items() if key != "stale_max"}
        meter = data.get("meter")
        meter = meter.model_dump() if isinstance(meter, GroupMeter) else meter
        if not isinstance(meter, dict) or "stale_max" in meter:
            cause = "is in the meter too" if isinstance(meter, dict) else "needs a `meter`"
            raise PlacedError(("stale_max",), cause)
        return rest | {"meter": {**meter, "stale_max": data["stale_max"]}}

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if isinstance(self.max, dict) and (lacking := [p for p in PHASES if p not in self.max]):
            raise PlacedError(("max",), f"{lacking[0]} is missing; write 0 for a phase it lacks")
        high = self.max_on(None)
        if self.min is not None and self.min > high:
            raise ValueError(f"min ({self.min:.12g}) is above max ({high:.12g})")
        check_hard_max(high, self.hard_max)
        return self

    def max_on(self, phase: Phase | None) -> float:
        """Without a phase, the highest."""
        if not isinstance(self.max, dict):
            return self.max
        return max(self.max.values()) if phase is None else self.max[phase]


class Nesting:
    """Which groups lie in which. Raises PlacedError for a list that makes no sense."""

    def __init__(self, groups: Sequence[Group]) -> None:
        self.groups: dict[str, Group] = {}  # by key
        for position, group in enumerate(groups):
            if self.groups.setdefault(key_of(group.id), group) is not group:
                raise PlacedError(("groups", position, "id"), f"{quote(group.id)} is repeated")
        for position, group in enumerate(groups):
            self.check(group.group, ("groups", position, "group"))
        self._chains = {key: self._climb(key, place) for place, key in enumerate(self.groups)}

    def __contains__(self, name: str) -> bool:
        return key_of(name) in self.groups

    def chain(self, name: str | None) -> tuple[str, ...]:
        """The keys of a group and of those around it, the outermost first."""
        return () if name is None else self._chains.get(key_of(name), ())

    def inside_out(self) -> list[str]:
        """The keys, each before that of the group around it."""
        return sorted(self.groups, key=lambda key: -len(self._chains[key]))

    def unknown(self, name: str) -> str:
        """Why a name is no group's."""
        for between in _BETWEEN_NAMES:
            parts = [part.strip() for part in between.split(name.strip("[]()")) if part.strip()]
            if len(parts) > 1 and all(part in self for part in parts):
                return OVERLAP
        names = [group.id for group in self.groups.values()]
        hint = did_you_mean(name, names) or (
            f"; there are {some(map(quote, names), 3)}" if names else "; list it under `groups`"
        )
        return f"no group is called {quote(name)}{hint}"

    def check(self, name: str | None, place: Place) -> None:
        if name is not None and name not in self:
            raise PlacedError(place, self.unknown(name))

    def _climb(self, key: str, position: int) -> tuple[str, ...]:
        path = [key]
        while (outer := self.groups[path[-1]].group) is not None:
            place = ("groups", position, "group")
            if key_of(outer) in path:
                circle = [*path[path.index(key_of(outer)) :], key_of(outer)]
                names = " in ".join(quote(self.groups[step].id) for step in circle)
                raise PlacedError(place, f"the groups lie in each other in a circle: {names}")
            path.append(key_of(outer))
            if len(path) > MAX_NESTING:
                raise PlacedError(place, f"groups nest at most {MAX_NESTING} deep")
        return tuple(reversed(path))
