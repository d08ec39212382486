"""Live changes to groups, weighted limits and the kinds' totals, on top of the scenario's values.

A change is kept by field. At a site with phases, a group's max on each is a field of its own.
"""

import contextlib
from collections.abc import Mapping

from apportion.model.constraints import constraints_of, first_overbooked, kind_row
from apportion.model.errors import InputError
from apportion.model.groups import Group
from apportion.model.names import key_of
from apportion.model.phases import PHASES
from apportion.model.scenario import Scenario
from apportion.model.wording import did_you_mean, quote, some
from apportion.protocol.state_store import digest_of
from apportion.protocol.wire.requests import GroupChanges
from apportion.protocol.wire.stored import OrchestratorMemory
from apportion_orchestrator.control.bounds import CurrentBounds, Owner

_MAXES = ("max", *PHASES)


class RowChanges:
    def __init__(self, scenario: Scenario, bounds: CurrentBounds) -> None:
        self._bounds, self._nesting, self._phased = bounds, scenario.nesting, scenario.has_phases
        self._limits = {key_of(limit.id): limit for limit in scenario.limits}
        self._listed: dict[str, Owner] = {**self._nesting.groups, **self._limits}
        self._listed_totals = scenario.totals or {}
        self._fields: dict[str, dict[str, float]] = {}  # by the owner's key
        self.totals: dict[str, float] = {}

    @property
    def groups(self) -> dict[str, GroupChanges]:
        """Those of the weighted limits too, which share no id with a group."""
        return {key: GroupChanges.of(fields) for key, fields in self._fields.items()}

    @property
    def basis(self) -> dict[str, str]:
        """What the file says of each changed field."""
        changed = ((key, name) for key, fields in self._fields.items() for name in fields)
        return {f"{key}/{name}": self._said(key, name) for key, name in changed} | {
            kind_row(kind): digest_of(self._listed_totals[kind]) for kind in self.totals
        }

    def check_owner(self, key: str, *, limit: bool) -> None:
        if key in (self._limits if limit else self._nesting.groups):
            return
        if key in self._listed:
            asked, found = ("limit", "group") if limit else ("group", "limit")
            raise InputError(f"{quote(key)} is no {asked}, but a {found}: use `set {found}`")
        if not limit:
            raise InputError(self._nesting.unknown(key))
        raise InputError(_unknown("limit", key, [each.id for each in self._limits.values()]))

    def kind_of(self, key: str) -> str:
        for kind in self._listed_totals:
            if key_of(kind) == key:
                return kind
        raise InputError(_unknown("kind", key, list(self._listed_totals)))

    def fields_of(self, key: str, given: Mapping[str, float]) -> dict[str, float]:
        """The fields that a request sets."""
        if not self._phased or key in self._limits:
            if given.keys() & PHASES:
                what = "a limit" if key in self._limits else "a site without phases"
                raise InputError(f"max: {what} has one max, and none for each phase")
            return dict(given)
        if "min" in given:
            raise InputError("min: a group's `min` cannot go with phases")
        return dict.fromkeys(PHASES, given["max"]) if "max" in given else dict(given)

    def set(self, key: str, fields: Mapping[str, float]) -> None:
        """Raises InputError or ValidationError, and then changes nothing."""
        owners = {**self._bounds.owners, key: _changed(self._bounds.owners[key], fields)}
        if "min" in fields and key not in self._limits:
            _check_room(owners, key)
        self._fields[key] = {**self._fields.get(key, {}), **fields}
        self._bounds.take(owners, self._bounds.totals)

    def set_total(self, kind: str, total: float) -> None:
        self.totals = {**self.totals, kind: total}
        self._bounds.take(self._bounds.owners, {**self._listed_totals, **self.totals})

    def recall(self, memory: OrchestratorMemory) -> list[str]:
        """Returns the changes that an edit of the scenario contradicts."""
        owners, basis, self._fields = dict(self._listed), memory.basis or {}, {}
        dropped = []
        for key, changes in memory.groups.items():
            given = changes.given()
            holding = {
                name: value
                for name, value in given.items()
                if key in owners and basis.get(f"{key}/{name}") == self._said(key, name)
            }
            # Where the limits clash, a live max outranks a live min: it may protect a fuse.
            for unfit in ((), ("min",), _MAXES, ("min", *_MAXES)):
                fields = {name: value for name, value in holding.items() if name not in unfit}
                if not fields:
                    continue
                with contextlib.suppress(InputError, ValueError):
                    kept = self.fields_of(key, fields)
                    owners[key], self._fields[key] = _changed(owners[key], kept), kept
                    break
            dropped += [f"the {name} of {key}" for name in given.keys() - fields.keys()]
        self.totals = {
            kind: total
            for kind, total in memory.totals.items()
            if basis.get(kind_row(kind)) == digest_of(self._listed_totals.get(kind))
        }
        self._bounds.take(owners, {**self._listed_totals, **self.totals})
        return dropped + [f"the total of {kind}" for kind in memory.totals.keys() - self.totals]

    def _said(self, key: str, name: str) -> str:
        owner = self._listed[key]
        if name not in PHASES:
            return digest_of(getattr(owner, name))
        return digest_of(owner.max[name] if isinstance(owner.max, dict) else owner.max)


def _changed(owner: Owner, fields: Mapping[str, float]) -> Owner:
    changed: dict[str, object] = {**fields}
    if isinstance(owner, Group) and fields.keys() & PHASES:
        changed = {"max": {phase: fields.get(phase, owner.max_on(phase)) for phase in PHASES}}
    return owner.model_validate({**dict(owner), **changed})


def _check_room(owners: Mapping[str, Owner], key: str) -> None:
    """A min that breaks a max would set all groups' minimums aside, so it is not taken."""
    rows = constraints_of((owner for owner in owners.values() if isinstance(owner, Group)), ())
    if (found := first_overbooked(rows, key)) is not None:
        row, need = found
        raise InputError(
            f"min: the groups in {quote(row.id)} would need {need:g}, above its max of {row.max:g}"
        )


def _unknown(what: str, name: str, known: list[str]) -> str:
    others = f"; there are {some(map(quote, known), 3)}" if known else "; the scenario has none"
    return f"no {what} is called {quote(name)}{did_you_mean(name, known) or others}"
