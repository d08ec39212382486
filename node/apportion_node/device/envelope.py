"""Works out the limits within which an agent can negotiate now.

A device that cannot be lowered must not hold up the tally. So a stuck one is fixed at its bound,
and one that is overdrawn, in doubt or unsaved has its bound as its min. Either is then within its
share without a move. An agent whose cost raises is fixed at its share.
"""

from collections.abc import Callable

from apportion.model.agent import Agent
from apportion.model.costs import Custom, Exponential, Polynomial, Quadratic
from apportion.model.kinds import Kind
from apportion.model.names import key_of
from apportion.model.shares import Share, Shares, amount_of, higher, used
from apportion.model.steps import Steps
from apportion.protocol.wire import abilities
from apportion.protocol.wire.control import Plan, Seat
from apportion_node.envelope import Envelope, Pin, Reason
from apportion_node.participant import Offer
from apportion_node.setpoint import Output

Narrow = Callable[[Envelope], Envelope]

_FREE = Polynomial.model_construct(c2=0.0, c1=0.0, c0=0.0)


def offer_of(
    agent: Agent,
    plan: Plan,
    seat: Seat,
    output: Output,
    fallback: Share,
    cost_error: str | None,
    narrow: Narrow,
) -> Offer:
    if cost_error is not None:
        free = {
            k: kind.model_copy(update={"cost": _FREE}) for k, kind in (agent.kinds or {}).items()
        }
        agent = agent.model_copy(update={"kinds": free} if free else {"cost": _FREE})
    agent, steps = as_planned(agent, plan, seat, fallback), plan.steps
    envelope = envelope_of(agent, output.pin, steps, narrow)
    if cost_error is not None:
        held = fallback if output.goal is None else output.goal
        if agent.kinds is not None:
            held = held if output.pin is None else output.pin.share
        else:
            held = steps.down(used(held)) if output.pin is None else envelope.min
        why = envelope.why if envelope.why == "silent" else None
        envelope = _fixed(agent, held, Reason.NO_COST)._replace(wants=envelope.wants, why=why)
    return Offer(agent, envelope, plan, seat, cost_error)


def envelope_of(agent: Agent, pin: Pin | None, steps: Steps, narrow: Narrow) -> Envelope:
    """A pinned device counts as holding at least its pin. One that follows may get more."""
    if pin is not None and agent.kinds is not None:
        return _pinned_by_kind(agent, agent.kinds, pin)
    if agent.is_kept_off:
        free = narrow(Envelope(0.0, 0.0, False, Reason.OFF))
    else:
        free = narrow(Envelope(agent.min, agent.max, agent.can_stop, Reason.OWN))
    if pin is None:
        return free
    least = steps.up(used(pin.share))
    is_stopping = agent.can_stop and agent.min > max(least, 0.0)
    no_room = least >= steps.down(free.max) or is_stopping
    if pin.reason in (Reason.STUCK, Reason.SILENT) or no_room:
        free = free._replace(min=least, max=least, can_stop=False)
    if Reason.SILENT in pin.reasons or pin.reason is Reason.DRAW:
        free = free._replace(why="silent" if Reason.SILENT in pin.reasons else "draw", until=None)
    can_stop = free.can_stop and least <= 0
    return free._replace(min=max(least, free.min), can_stop=can_stop, reason=pin.reason)


def _pinned_by_kind(agent: Agent, kinds: dict[str, Kind], pin: Pin) -> Envelope:
    least = higher(pin.share, Shares.of(kinds, {name: kind.min for name, kind in kinds.items()}))
    foreign = isinstance(least, Shares) and least.keys() != kinds.keys()
    if pin.reason is Reason.STUCK or used(least) >= agent.max or foreign:
        return _fixed(agent, pin.share, pin.reason)
    raised = {name: _at_least(kind, amount_of(least, name)) for name, kind in kinds.items()}
    return Envelope(used(least), agent.max, False, pin.reason, raised)


def _fixed(agent: Agent, share: Share, reason: Reason) -> Envelope:
    """A device may still hold a kind that an edit has taken from its agent."""
    if agent.kinds is None:
        return Envelope(used(share), used(share), False, reason)
    held = higher(share, Shares.of(agent.kinds, {}))
    assert isinstance(held, Shares)
    kinds = {}
    for name, amount in held.items():
        charge = agent.kinds[name].value(amount) if name in agent.kinds else 0.0
        cost = _FREE.model_copy(update={"c0": charge})
        kinds[name] = Kind.model_construct(min=amount, max=amount, uses=held.uses[name], cost=cost)
    return Envelope(held.used, held.used, False, reason, kinds)


def _at_least(kind: Kind, share: float) -> Kind:
    """The paper's costs would move with the limits."""
    update: dict[str, object] = {"min": share, "max": max(share, kind.max)}
    if isinstance(kind.cost, Exponential | Quadratic) and share != kind.min:
        update["cost"] = Custom.model_construct(cost=kind.value, derivative=kind.marginal)
    return kind.model_copy(update=update)


def needs_upgrade(agent: Agent, plan: Plan) -> bool:
    if (agent.kinds or agent.phases) and abilities.ROWS not in plan.uses:
        return True
    return not agent.is_plain and abilities.SITE not in plan.uses


def as_planned(agent: Agent, plan: Plan, seat: Seat, fallback: Share) -> Agent:
    """An agent that the plan cannot treat rightly takes part as one fixed at its fallback."""
    placed = agent.group is None or seat.groups[-1:] == (key_of(agent.group),)
    fits = placed and not needs_upgrade(agent, plan) and (agent.is_plain or plan.floor is None)
    return agent if fits else _fixed(agent, fallback, Reason.OFF).confine(agent)
