"""What a node says in each beat, of its agent and of how far it has come."""

from apportion.model.costs import Fair
from apportion.model.shares import Share, Shares, by_kind, used
from apportion.protocol.wire import abilities
from apportion.protocol.wire.control import Terms
from apportion_node.device.parameters import Parameters
from apportion_node.plan_cache import PlanCache
from apportion_node.sharing import Sharing


def urgent_terms(parameters: Parameters) -> object:
    """What the orchestrator plans by, so that a change of it must not wait for the next beat."""
    cost = parameters.agent.cost if parameters.agent else None
    return parameters.hears, bool(cost.priority) if type(cost) is Fair else None


def terms_of(
    name: str,
    parameters: Parameters,
    plans: PlanCache,
    sharing: Sharing,
    *,
    idle: bool,
    dropped: int,
    stuck: Share | None,
    unsaved: bool,
    granted_by: str | None,
    leaving: bool,
) -> Terms:
    agent, latest = parameters.agent, sharing.rounds.latest
    fallback: Share | None = parameters.fallback
    kinds = None
    if isinstance(fallback, Shares):
        kinds = {kind: (uses, fallback[kind]) for kind, uses in fallback.uses.items()}
    return Terms(
        name=name,
        own=parameters.own and agent is not None,
        limits=(agent.min, agent.max) if agent else None,
        hard_max=agent.hard_max if agent else None,
        start=agent.start if agent else None,
        fallback=None if fallback is None else used(fallback),
        plan=plans.newest_plan,
        seat=plans.stamp_to_pass,
        revision=latest[1] if latest else 0,
        idle=idle,
        dropped=dropped,
        can=abilities.ALL,
        stuck=None if stuck is None else used(stuck),
        stuck_at=by_kind(stuck),
        unsaved=unsaved,
        done=latest if sharing.rounds.concluded else sharing.trader.done,
        plain=agent is None or agent.is_plain,
        fair=agent is not None and isinstance(agent.cost, Fair),
        discrete=agent is not None and (agent.can_stop or bool(agent.priority)),
        group=parameters.group,
        phases=parameters.phases,
        kinds=kinds,
        waiting=plans.plan is None or plans.seat is None,
        granted_by=granted_by,
        hears=parameters.hears,
        edition=plans.seat.edition if plans.seat else 0,
        pinged=sharing.neighbourhood.answer,
        ends=sharing.trader.ends,
        leaving=leaving,
    )
