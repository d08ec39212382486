"""An agent's limits and cost: what its file or the scenario says, under the live changes."""

import contextlib

from pydantic import ValidationError

from apportion.files.diagnosis import explain
from apportion.model.agent import Agent, Entry
from apportion.model.costs import Custom
from apportion.model.errors import CostError, InputError, PlacedError
from apportion.model.phases import Phase
from apportion.model.scenario import CANNOT_TRADE
from apportion.model.shares import Share, Shares, amount_of, by_kind, fitted, used
from apportion.protocol.inbox import NO_AGENT_YET
from apportion.protocol.machine import Outbox, Received
from apportion.protocol.state_store import StateStore, digest_of
from apportion.protocol.wire import abilities
from apportion.protocol.wire.codec import check_size
from apportion.protocol.wire.control import Plan, Seat
from apportion.protocol.wire.requests import AgentRequest, Changes
from apportion.protocol.wire.stored import NodeMemory, stored_share
from apportion_node.device.changes import (
    changed,
    costed,
    flat,
    is_cut,
    nested,
    replaced,
    try_costs,
    value_of,
)

HEARS_IN_VAIN = (
    "hears: the scenario says whom this agent hears; it needs `topology: {reported: true}`"
)


def fallback_of(agent: Entry) -> Share:
    if not isinstance(agent, Agent) or agent.kinds is None:
        return agent.fallback
    return Shares.of(agent.kinds, {name: kind.fallback for name, kind in agent.kinds.items()})


def least_of(agent: Agent) -> Share:
    if agent.kinds is None:
        return agent.min
    return Shares.of(agent.kinds, {name: kind.min for name, kind in agent.kinds.items()})


def _with_fallback(own: Agent, given: Share) -> Agent:
    """The scenario's fallback holds wherever the agent's own file names none."""
    if own.kinds is None:
        kept = "fallback" in own.model_fields_set or isinstance(given, Shares)
        return own if kept else own.model_copy(update={"fallback": given})
    kinds = dict(own.kinds)
    for name, amount in (by_kind(given) or {}).items():
        if name in kinds and "fallback" not in kinds[name].model_fields_set:
            kinds[name] = kinds[name].model_copy(update={"fallback": amount})
    return own.model_copy(update={"kinds": kinds})


def _bounded(agent: Agent, hard_max: float | None) -> Agent:
    """A rating outranks the minimums of kinds, as it does an agent's min."""
    agent = agent.bounded_by(hard_max)
    if agent.kinds is None or hard_max is None or used(least := least_of(agent)) <= hard_max:
        return agent
    free = {name: kind.model_copy(update={"min": 0.0}) for name, kind in agent.kinds.items()}
    least = fitted(least, hard_max, free)
    kinds = {k: kind.model_copy(update={"min": amount_of(least, k)}) for k, kind in free.items()}
    return agent.model_copy(update={"kinds": kinds})


class Parameters:
    """Only changes that came through the broker are remembered there. A program's stay with it.

    A live change holds for as long as the file says of that field what it said then, and the
    change still fits the rest.
    """

    def __init__(self, own: Agent | None, store: StateStore[NodeMemory], out: Outbox) -> None:
        self.agent: Agent | None = None
        self.hears: tuple[str, ...] | None = None  # apart, since it outdates no round
        self.fallback: Share | None = store.latest.fallback_share  # None until it is given
        self.own = own is not None
        self._base = self._own = own
        self._digest = ""
        self._unlisted = False
        self._store, self._out = store, out
        self._from_program: dict[str, object] = {}
        self._from_broker: dict[str, object] = {}  # those of the remembered changes that hold
        self._tried = own  # the last agent whose costs were tried
        self.misfit: str | None = None  # why the scenario's device cannot serve its own agent
        if own is not None:
            self._base = _with_fallback(own, self.fallback or 0.0)
            code = {k: {"cost": True} for k, v in costed(own).items() if isinstance(v.cost, Custom)}
            self._digest = digest_of(own, exclude={"kinds": code} if own.kinds else code.get(None))
            self._rebuild()

    def seed(self, seat: Seat) -> None:
        self._unlisted = seat.agent is None
        if not self.own:
            self._base = seat.agent if isinstance(seat.agent, Agent) else None
            self._digest = seat.digest
            if seat.agent is not None:
                self.fallback = fallback_of(seat.agent)
        elif self._own is not None and seat.agent is not None:
            taken = set() if self._own.kinds else {"start"} - self._own.model_fields_set
            # Whoever wrote the scenario knows the wiring.
            taken |= {name for name in ("group", "phases") if getattr(seat.agent, name)}
            if self._own.device is None:
                taken.add("device")
            if self._own.hears is None:
                taken.add("hears")
            paced = (
                ("min_on", "min_off", "rotate") if self._own.can_stop and self._own.min > 0 else ()
            )
            taken |= {*paced, "ramp"} - self._own.model_fields_set
            said = {name: getattr(seat.agent, name) for name in taken}
            before = self._base or self._own
            own = _with_fallback(self._own, fallback_of(seat.agent))
            self._base = _bounded(own.model_copy(update=said), seat.agent.hard_max)
            if self._base.max < min(self._own.max, before.max):
                self._out.warn(f"its max is lowered to the scenario's hard_max, {self._base.max:g}")
        self._rebuild()
        if seat.agent is not None:  # after a restart, the seat may not come again
            fallback = stored_share("fallback", fallback_of(seat.agent))
            self._store.note(**fallback, group=seat.agent.group, phases=seat.agent.phases)

    @property
    def group(self) -> str | None:
        """The agent's group, if the scenario may not tell it to the orchestrator.

        One that was removed from the scenario still holds its fallback, behind the same fuse.
        """
        if self.own and self.agent is not None:
            return self.agent.group
        return self._store.latest.group if self._unlisted else None

    @property
    def written_limits(self) -> tuple[float, ...]:
        """Its min and max without the live changes."""
        return () if self._base is None else (self._base.min, self._base.max)

    @property
    def phases(self) -> tuple[Phase, ...] | None:
        """One that was removed from the scenario still holds its fallback on the same phases."""
        return self.agent.phases if self.agent else self._store.latest.phases

    def try_costs(self) -> CostError | None:
        """Try them on limits that a cut or an edit has widened, since neither can be refused."""
        agent, tried = self.agent, self._tried
        if agent is None or agent is tried:
            return None
        self._tried = agent
        return try_costs(agent, tried)

    def recall(self, message: Received) -> None:
        if self._store.offer(message):
            self._rebuild()

    def confirm(self) -> None:
        """Forget for good the changes that the file contradicts.

        This waits for a verdict, since a seat may be an old one that the broker has kept.
        """
        changes = self._store.latest.changes
        if changes.model_fields_set and (remembered := flat(changes.given())):
            if dropped := " and ".join(sorted(remembered.keys() - self._from_broker.keys())):
                source = "the agent's own file" if self.own else "the scenario"
                self._out.warn(
                    f"an edit of {source} contradicts the live change of {dropped}: the file wins"
                )
            self._remember()

    def request(self, fields: dict[str, object], plan: Plan | None, seat: Seat | None) -> None:
        """Take a change that came on the `set` topic, or raise InputError."""
        if "hears" in fields and seat is not None and not seat.reports:
            raise InputError(HEARS_IN_VAIN)
        if plan is not None and self.agent is not None:
            _check_against(replaced(self.agent, fields), plan, was_plain=self.agent.is_plain)
        self._apply(fields)
        self._from_program = {k: v for k, v in self._from_program.items() if k not in fields}
        self._from_broker |= fields
        self._remember()

    def change(self, fields: dict[str, object]) -> None:
        """Take a change from the agent's own program, or raise InputError."""
        fields = flat(fields)
        self._apply(fields)
        self._from_program |= fields
        if fields.keys() & self._from_broker.keys():
            self._from_broker = {k: v for k, v in self._from_broker.items() if k not in fields}
            self._remember()

    def _apply(self, fields: dict[str, object]) -> None:
        if self.agent is None:
            raise InputError(NO_AGENT_YET)
        old = self.agent
        self._take(changed(old.model_copy(update={"hears": self.hears}), fields))
        if self._tried is old and not is_cut(old, self.agent, fields):
            self._tried = self.agent

    def _take(self, agent: Agent) -> None:
        """An agent that is as it was stays the same object."""
        self.hears, agent = agent.hears, agent.model_copy(update={"hears": None})
        if self.agent is None or vars(agent) != vars(self.agent):
            self.agent = agent

    def _basis(self, name: str) -> str:
        """What the file says of a field, in a form that gives no cost away."""
        value = None if self._base is None else value_of(self._base, name)
        if isinstance(value, float | tuple | None):
            return digest_of(value)
        return value.kind if isinstance(value, Custom) else f"{value.kind}-{digest_of(value)}"

    def _remember(self) -> None:
        self._store.update(
            digest=self._digest,
            changes=Changes.model_validate(nested(self._from_broker)),
            basis={name: self._basis(name) for name in self._from_broker},
        )

    def _rebuild(self) -> None:
        if self._base is None:
            self.agent = self.hears = None
            return
        self.fallback = fallback_of(self._base)
        self.misfit = _misfit(self._base)
        if self.misfit is not None:
            self.agent = self.hears = None
            return
        memory = self._store.latest
        holding = {
            name: value
            for name, value in flat(memory.changes.given()).items()
            if memory.digest == self._digest or (memory.basis or {}).get(name) == self._basis(name)
        }
        hard_max, wanted = self._base.hard_max, dict(self._from_program)
        if hard_max is not None and isinstance(high := wanted.get("max"), float):
            wanted["max"] = min(high, hard_max)  # it was set before a seat brought the bound
        # Where the limits clash, a live max outranks a live min: it may protect the device.
        for unfit in ((), ("min",), ("max",), ("min", "max"), tuple(holding)):
            self._from_broker = {k: v for k, v in holding.items() if not k.endswith(unfit)}
            with contextlib.suppress(InputError):
                self._take(replaced(self._base, {**self._from_broker, **wanted}))
                return
        kept = self.agent.model_copy(update={"hears": self.hears}) if self.agent else self._base
        self._take(_bounded(kept, hard_max))


def _misfit(agent: Agent) -> str | None:
    if agent.ramp and agent.kinds:
        return "the scenario's `ramp` cannot go with several kinds of work"
    try:
        if agent.device is not None:
            agent.device.check_for(agent.kinds)
    except PlacedError as error:
        return f"the scenario's `device` does not suit this agent: {error}"
    return None


def _check_against(agent: Agent, plan: Plan, *, was_plain: bool) -> None:
    if was_plain and not agent.is_plain and abilities.SITE not in plan.uses:
        raise InputError("a priority needs every node and the orchestrator to be upgraded")
    if was_plain and not agent.is_plain and plan.floor is not None:
        raise InputError(f"a priority {CANNOT_TRADE}")
    try:
        agent.check_steps(plan.steps)
    except ValueError as error:
        raise InputError(str(error)) from None


def read_request(payload: bytes) -> dict[str, object]:
    """The fields that a request on the `set` topic changes. Raises InputError or Dropped."""
    check_size(payload)
    try:
        fields = flat(AgentRequest.model_validate_json(payload, strict=True).given())
    except ValidationError as error:
        raise InputError(explain(error)) from None
    if not fields:
        raise InputError("give at least one of min, max, cost, hears and kinds")
    return fields
