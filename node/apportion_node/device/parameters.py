"""An agent's limits and cost: what its file or the scenario says, under the live changes."""

import contextlib

from pydantic import ValidationError

from apportion.files.diagnosis import explain
from apportion.model.agent import Agent
from apportion.model.costs import Custom, Polynomial
from apportion.model.errors import InputError
from apportion.model.phases import Phase
from apportion.model.scenario import CANNOT_TRADE
from apportion.model.shares import Share, Shares
from apportion.protocol.machine import Outbox, Received
from apportion.protocol.state_store import StateStore, digest_of
from apportion.protocol.wire import abilities
from apportion.protocol.wire.codec import check_size
from apportion.protocol.wire.control import Plan, Seat
from apportion.protocol.wire.requests import AgentRequest, Changes
from apportion.protocol.wire.stored import NodeMemory

HEARS_IN_VAIN = (
    "hears: the scenario says whom this agent hears; it needs `topology: {reported: true}`"
)


def validated(fields: dict[str, object]) -> Agent:
    try:
        return Agent.model_validate(fields)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def fallback_of(agent: Agent) -> Share:
    if agent.kinds is None:
        return agent.fallback
    return Shares.of(agent.kinds, {name: kind.fallback for name, kind in agent.kinds.items()})


def changed(agent: Agent, fields: dict[str, object], *, tried: bool = False) -> Agent:
    """The agent with some fields replaced. Raises InputError if that makes no sense.

    A user's cost that has been `tried`, or that was on wider limits, is not tried again. If it
    fails just now, that must neither refuse a cut nor undo a change.
    """
    cost = fields.get("cost", agent.cost)
    if fields and isinstance(cost, Custom) and (tried or "cost" not in fields):
        new = validated({**dict(agent), **fields, "cost": Polynomial(c1=0)})
        if tried or (agent.min <= new.min and new.max <= agent.max):
            return new.model_copy(update={"cost": cost})
    return validated({**dict(agent), **fields}) if fields else agent


class Parameters:
    """Only changes that came through the broker are remembered there. A program's stay with it.

    A live change holds for as long as the file says of that field what it said then, and the
    change still fits the rest.
    """

    def __init__(self, own: Agent | None, store: StateStore[NodeMemory], out: Outbox) -> None:
        self.agent: Agent | None = None
        self.fallback: Share | None = (
            store.latest.fallback
        )  # None until a file or a seat has given it
        self.own = own is not None
        self._base = self._own = own
        self._digest = ""
        self._unlisted = False
        self._store, self._out = store, out
        self._from_program: dict[str, object] = {}
        self._from_broker: dict[str, object] = {}  # those of the remembered changes that hold
        if own is not None:
            if self.fallback is not None and "fallback" not in own.model_fields_set:
                self._base = own.model_copy(update={"fallback": self.fallback})
            code = {"cost"} if isinstance(own.cost, Custom) else None
            self._digest = digest_of(own, exclude=code)
            self._rebuild()

    def seed(self, seat: Seat) -> None:
        self._unlisted = seat.agent is None
        if not self.own:
            self._base = seat.agent if isinstance(seat.agent, Agent) else None
            self._digest = seat.digest
            if seat.agent is not None:
                self.fallback = seat.agent.fallback
        elif self._own is not None and seat.agent is not None:
            taken = {"start", "fallback"} - self._own.model_fields_set
            # Whoever wrote the scenario knows the wiring.
            taken |= {name for name in ("group", "phases") if getattr(seat.agent, name)}
            if self._own.device is None:
                taken.add("device")
            if self._own.hears is None:
                taken.add("hears")
            said = {name: getattr(seat.agent, name) for name in taken}
            before = self._base or self._own
            self._base = self._own.model_copy(update=said).bounded_by(seat.agent.hard_max)
            if self._base.max < min(self._own.max, before.max):
                self._out.warn(f"its max is lowered to the scenario's hard_max, {self._base.max:g}")
        self._rebuild()
        if seat.agent is not None:  # after a restart, the seat may not come again
            self._store.note(fallback=seat.agent.fallback, group=seat.agent.group)

    @property
    def group(self) -> str | None:
        """The agent's group, if the scenario may not tell it to the orchestrator.

        One that was removed from the scenario still holds its fallback, behind the same fuse.
        """
        if self.own and self.agent is not None:
            return self.agent.group
        return self._store.latest.group if self._unlisted else None

    @property
    def phases(self) -> tuple[Phase, ...] | None:
        return self.agent.phases if self.agent else None

    def recall(self, message: Received) -> None:
        if self._store.offer(message):
            self._rebuild()

    def confirm(self) -> None:
        """Forget for good the changes that the file contradicts.

        This waits for a verdict, since a seat may be an old one that the broker has kept.
        """
        if remembered := self._store.latest.changes.given():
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
            _check_against(changed(self.agent, fields), plan, was_plain=self.agent.is_plain)
        self._apply(fields)
        self._from_program = {k: v for k, v in self._from_program.items() if k not in fields}
        self._from_broker |= fields
        self._remember()

    def change(self, fields: dict[str, object]) -> None:
        """Take a change from the agent's own program, or raise InputError."""
        self._apply(fields)
        self._from_program |= fields
        if fields.keys() & self._from_broker.keys():
            self._from_broker = {k: v for k, v in self._from_broker.items() if k not in fields}
            self._remember()

    def _apply(self, fields: dict[str, object]) -> None:
        if self.agent is None:
            raise InputError("this agent has no limits or cost yet")
        self.agent = changed(self.agent, fields)

    def _basis(self, name: str) -> str:
        """What the file says of a field, in a form that gives no cost away."""
        value = getattr(self._base, name)
        if isinstance(value, float | tuple | None):
            return digest_of(value)
        return value.kind if isinstance(value, Custom) else f"{value.kind}-{digest_of(value)}"

    def _remember(self) -> None:
        self._store.update(
            digest=self._digest,
            changes=Changes.model_validate(self._from_broker),
            basis={name: self._basis(name) for name in self._from_broker},
        )

    def _rebuild(self) -> None:
        if self._base is None:
            self.agent = None
            return
        self.fallback = fallback_of(self._base)
        memory = self._store.latest
        holding = {
            name: value
            for name, value in memory.changes.given().items()
            if memory.digest == self._digest or (memory.basis or {}).get(name) == self._basis(name)
        }
        hard_max, wanted = self._base.hard_max, dict(self._from_program)
        if hard_max is not None and isinstance(high := wanted.get("max"), float):
            wanted["max"] = min(high, hard_max)  # it was set before a seat brought the bound
        # Where the limits clash, a live max outranks a live min: it may protect the device.
        for unfit in ((), ("min",), ("max",), ("min", "max"), tuple(holding)):
            self._from_broker = {k: v for k, v in holding.items() if k not in unfit}
            with contextlib.suppress(InputError):
                self.agent = changed(self._base, {**self._from_broker, **wanted}, tried=True)
                return
        self.agent = (self.agent or self._base).bounded_by(hard_max)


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
        fields = AgentRequest.model_validate_json(payload, strict=True).given()
    except ValidationError as error:
        raise InputError(explain(error)) from None
    if not fields:
        raise InputError("give at least one of min, max, cost and hears")
    return fields
