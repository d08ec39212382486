"""A share is one number, or for an agent with kinds of work, one for each kind.

Shares by kind have only a partial order, so they have no `<`. Use the functions here, which take
both forms. Beside shares by kind, a number such as 0 or infinity stands for itself in every kind.
They test for numbers first, which is several times as quick as testing for a mapping.
"""

import math
from collections.abc import Callable, Iterator, Mapping

from apportion.model.kinds import Kind


class Shares(Mapping[str, float]):
    """Immutable. It knows what a unit of each kind `uses`, and so the capacity `used`."""

    def __init__(self, amounts: Mapping[str, float], uses: Mapping[str, float]) -> None:
        self._amounts = {name: amounts.get(name, 0.0) for name in uses}
        self.uses = uses
        self.used = math.fsum(uses[name] * amount for name, amount in self._amounts.items())

    @classmethod
    def of(cls, kinds: Mapping[str, Kind], amounts: Mapping[str, float]) -> "Shares":
        """A kind that `amounts` leaves out has 0."""
        return cls(amounts, {name: kind.uses for name, kind in kinds.items()})

    def __getitem__(self, name: str) -> float:
        return self._amounts[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._amounts)

    def __len__(self) -> int:
        return len(self._amounts)

    def __eq__(self, other: object) -> bool:
        same_uses = not isinstance(other, Shares) or other.uses == self.uses
        return same_uses and super().__eq__(other)

    def __repr__(self) -> str:
        return repr(self._amounts)

    def __format__(self, spec: str) -> str:
        return " ".join(f"{name}={amount:{spec}}" for name, amount in self.items())


Share = float | Shares


def used(share: Share) -> float:
    """The one number that groups and limits count."""
    return share if isinstance(share, (float, int)) else share.used


def by_kind(share: Share | None) -> dict[str, float] | None:
    """As messages and users' programs have it."""
    return dict(share) if type(share) is Shares else None


def uses_of(share: Share) -> Mapping[str, float] | None:
    """Two shares are of the same form if these are equal."""
    return share.uses if isinstance(share, Shares) else None


def amount_of(share: Share, kind: str) -> float:
    return share.get(kind, 0.0) if isinstance(share, Shares) else share


def within(share: Share, bound: Share) -> bool:
    """Whether no kind is above the bound."""
    if isinstance(share, (float, int)) and isinstance(bound, (float, int)):
        return share <= bound
    return all(amount_of(share, k) <= amount_of(bound, k) for k in _uses(share, bound))


def lower(a: Share, b: Share) -> Share:
    """The lower of the two, in each kind."""
    if type(a) is float and type(b) is float:
        return b if b < a else a
    return _pick(min, a, b)


def higher(a: Share, b: Share) -> Share:
    if type(a) is float and type(b) is float:
        return b if b > a else a
    return _pick(max, a, b)


def step_to(goal: Share, least: Share | None, most: Share) -> Share:
    """What to give a device that is between `least`, if that is known, and `most`.

    That is the goal, if the way there is all up or all down. Otherwise it is the lowerings alone,
    since a device that is given both might raise first, and pass its capacity.
    """
    if isinstance(goal, (float, int)) or len(goal) == 1 or (least and within(most, goal)):
        return goal
    return Shares({k: min(amount_of(least or 0.0, k), goal[k]) for k in goal}, goal.uses)


def fitted(share: Share, most: float, kinds: Mapping[str, Kind] | None) -> Share:
    """Lowered to an agent's max. With kinds, each is first brought to its own max, and then what
    they have above their minimums is scaled down to the capacity."""
    if kinds is None or not isinstance(share, Shares):
        return share if used(share) <= most else most
    top = Shares.of(kinds, {k: min(share.get(k, 0.0), kind.max) for k, kind in kinds.items()})
    base = Shares.of(kinds, {k: min(top[k], kind.min) for k, kind in kinds.items()})
    fit, margin = top, 0.0
    while fit.used > max(most, base.used):  # again only if rounding has left it over
        part = max((most - base.used) / (top.used - base.used) - margin, 0.0)
        fit = Shares.of(kinds, {k: min(b + part * (top[k] - b), top[k]) for k, b in base.items()})
        margin = 4 * margin or 2**-53
    return fit


def _uses(a: Share, b: Share) -> dict[str, float]:
    return {k: u for share in (a, b) if isinstance(share, Shares) for k, u in share.uses.items()}


def _pick(pick: Callable[[float, float], float], a: Share, b: Share) -> Share:
    if isinstance(a, Shares) or isinstance(b, Shares):
        uses = _uses(a, b)
        return Shares({k: pick(amount_of(a, k), amount_of(b, k)) for k in uses}, uses)
    return pick(a, b)
