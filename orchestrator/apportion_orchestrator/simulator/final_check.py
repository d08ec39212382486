"""The last check of a storm: with its faults healed, is the cluster at the optimum?"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import islice, product

from apportion.model.agent import Agent
from apportion.model.fields import MAX_MAGNITUDE
from apportion.model.names import key_of
from apportion.model.result import Result
from apportion.model.scenario import Scenario
from apportion.optimum.solver import solve
from apportion_orchestrator.simulator.cluster import Cluster
from apportion_orchestrator.simulator.ledger import EVERYBODY
from apportion_orchestrator.simulator.mqtt_device import ROUNDING
from apportion_orchestrator.simulator.overlap_check import overlap_complaint, rows_in
from apportion_orchestrator.simulator.parts import AgentHost
from apportion_orchestrator.simulator.reference import SmallSite, SumLimit

_MOST_READINGS = 200


def complaint(cluster: Cluster, dead: Collection[AgentHost]) -> str | None:
    """What is not yet as it should be, or None."""
    orchestrator, checker = cluster.orchestrator, cluster.checker
    hosts = cluster.agents.values()
    living = [h for h in hosts if h not in dead and (h.subject.listed or h.own)]
    if not living:
        return None if orchestrator and orchestrator.monitor.plan else "there is no plan"
    if orchestrator is None or not cluster.finished:
        return f"the status is {orchestrator and orchestrator.status}"
    result = cluster.result()
    if result.unsaved:
        return f"{result.unsaved} are called unsaved, but all disks work"
    if result.agents.keys() != {host.label for host in living}:
        return f"the members are {list(result.agents)}"
    if result.total is not None and not checker.total.may_be(result.total):
        return f"{checker.total.possible} was taken on total/set, but {result.total} is in force"
    for host in living:
        told, settings = result.agents[host.label], host.subject.settings
        if (wrong := _device_complaint(host, result)) is not None:
            return wrong
        if checker.topics.held.get(host.key) != told.share:
            return f"{host.label} holds {told.share}, but the topics say {checker.topics.held}"
        for name in ("min", "max"):
            if not settings[name].may_be(getattr(told, name)):
                return f"{settings[name].possible} was taken on {host.label}, but it has {told}"
    for row, told_row in rows_in(result).items():
        if not checker.limit_of(row).may_be(told_row.max):
            return f"another max was taken on {row} than {told_row.max}"
    for name, share in result.reserved.items():
        host = cluster.agents[name]
        said = checker.topics.held.get(host.key, math.nan)
        if said != share and not (host.machine and said < share):  # its node may say less
            return f"{share} is reserved for {name}, which its topic does not say"
    pinned = {  # a reading need not be a whole step, and the others leave room for the next one
        name: told._replace(share=cluster.scenario.steps.up(told.share))
        for name, told in result.agents.items()
        if name in result.stuck + result.overdrawn and told.shares is None
    }
    result = replace(result, agents={**result.agents, **pinned})
    if cluster.scenario.overlaps:
        return overlap_complaint(
            cluster, result, {h.label: list(_readings(h, result)) for h in living}
        )
    readings = islice(product(*(_readings(host, result) for host in living)), _MOST_READINGS)
    found = "an agent's marginal cost is that of no cost that it should have"
    for agents in readings:
        plain = not cluster.scenario.is_site and all(
            a.is_plain and a.cost.kind != "fair" for a in agents
        )
        miss = (
            _short_of_optimum(agents, result)
            if plain
            else _site_falls_short(cluster, agents, result)
        )
        if miss is None:
            return None
        found = miss
    return found


def _device_complaint(host: AgentHost, result: Result) -> str | None:
    name, mqtt = host.label, host.subject.mqtt
    told, works = result.agents[name], host.device_works and not (mqtt and mqtt.overdraws)
    if works and name in result.stuck + result.overdrawn:
        return f"{name} is called stuck or overdrawn, but its device works"
    if mqtt is None:
        right = name in result.stuck or told.share == host.share
    else:
        actual, excess = mqtt.device.actual, mqtt.takes - told.share
        if actual is None:  # nobody can know that it is broken
            right = abs(excess) <= ROUNDING or not works
        else:  # it may have missed a raise, and only a repeat makes up for that
            fed = works and mqtt.device.repeat is not None
            right = excess <= actual.tolerance + ROUNDING and (excess >= -ROUNDING or not fed)
    return None if right else f"{name} holds {host.share}, but the result is {told}"


def _readings(host: AgentHost, result: Result) -> Iterator[Agent]:
    """The agent under each cost that may be in force and fits its report. A stuck one is fixed."""
    told, subject, seen = result.agents[host.label], host.subject, []
    if subject.kinds:
        return
    for cost in reversed(subject.settings["cost"].possible):
        agent = Agent(
            id=host.label,
            min=told.min,
            max=told.max,
            cost=cost,
            can_stop=subject.can_stop,
            group=subject.group,
        )
        if cost in seen or not (
            agent.is_off(told.share) or agent.marginal(told.share) == told.marginal
        ):
            continue
        seen.append(cost)
        yield agent.fixed_at(told.share) if host.label in result.stuck + result.overdrawn else agent


def _short_of_optimum(agents: Sequence[Agent], result: Result) -> str | None:
    assert result.total is not None
    wanted = result.total - math.fsum(result.reserved.values())
    low, high = math.fsum(a.min for a in agents), math.fsum(a.max for a in agents)
    best = solve(Scenario(total=(total := min(max(wanted, low), high)), agents=tuple(agents)))
    shares = [result.agents[agent.id].share for agent in agents]
    costs = [agent.value(share) for agent, share in zip(agents, shares, strict=True)]
    size = max(abs(wanted), math.fsum(map(abs, shares)), 1e-3)
    assert best.cost is not None
    if abs(wanted - total) > 1e-9 * size and result.state != "short":
        return f"the state is {result.state}, though the limits cannot meet the total"
    if low < wanted < high and result.state != "settled":
        return f"the state is {result.state}, though the limits can meet the total"
    if abs(math.fsum(shares) - total) > 1e-9 * size:
        return f"the shares sum to {math.fsum(shares)}, not {total}"
    for cost in (math.fsum(costs), result.cost or 0.0):
        if abs(cost - best.cost) > 1e-9 * max(math.fsum(map(abs, costs)), 1e-3):
            return f"the cost is {cost}, and the least is {best.cost}"
    return None


def _site_falls_short(cluster: Cluster, agents: Sequence[Agent], result: Result) -> str | None:
    """The limits must be kept as far as they can be, and the gap must be a true bound."""
    scenario, ledger = cluster.scenario, cluster.checker.devices

    def reserved(group: str) -> float:
        inside = (name for name in result.reserved if group in ledger.rows_of(key_of(name)))
        return math.fsum(result.reserved[name] for name in inside)

    nesting, groups = scenario.nesting, []
    for key in nesting.inside_out():
        told, less = result.groups[nesting.groups[key].id], reserved(key)
        members = [k for k, agent in enumerate(agents) if key in nesting.chain(agent.group)]
        low = -math.inf if told.min is None else told.min - less
        groups.append(SumLimit(members, low, told.max - less))
    site = SmallSite(agents, scenario.resolution, signed=result.site)
    shares = [result.agents[agent.id].share for agent in agents]
    total = (MAX_MAGNITUDE if result.total is None else result.total) - reserved(EVERYBODY)
    assert result.cost is not None
    if fault := site.fault_in(shares, groups, total, result.cost, result.gap):
        return fault
    exact, pinned = scenario.total_is == "exact", result.stuck + result.overdrawn
    # A pinned device counts for its next step, but a group is judged by what it really takes.
    taken = [
        ledger.held[key_of(a.id)] if a.id in pinned else s
        for a, s in zip(agents, shares, strict=True)
    ]
    truly = site.is_short(taken, groups, math.inf, exact=False)
    verdicts = {site.is_short(shares, groups, total, exact=exact)}
    verdicts.add(truly or site.is_short(shares, [], total, exact=exact))
    return (
        None if (result.state == "short") in verdicts else f"the state is {result.state}, wrongly"
    )
