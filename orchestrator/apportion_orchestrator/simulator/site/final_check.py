"""The last check of a site: does each load have what it can use, as far as there is room?"""

import math

from apportion_orchestrator.simulator.cluster import Cluster
from apportion_orchestrator.simulator.ledger import EVERYBODY
from apportion_orchestrator.simulator.site.examples import TOLERANCE
from apportion_orchestrator.simulator.site.judge import SiteJudge
from apportion_orchestrator.simulator.site.loads import NOISE, Building, SiteLoad

_NOTCH = 1.0  # a step, and more than 2% of any max


def site_complaint(
    cluster: Cluster, loads: list[SiteLoad], building: Building, judge: SiteJudge
) -> str | None:
    scenario, rows_of = cluster.scenario, cluster.checker.devices.rows_of
    running = [load for load in loads if cluster.agents[load.agent.id].machine]
    members = [a for a in running if a.subject.listed or (a.subject.own and scenario.guests)]
    if not cluster.finished:
        status = cluster.orchestrator and cluster.orchestrator.status
        return f"the status is {status}" if members or not status else None
    result = cluster.result()
    if {load.agent.id for load in members} != result.agents.keys():
        return f"the members are {list(result.agents)}"
    silent = {a.agent.id for a in members if a.subject.mqtt and a.subject.mqtt.mute}
    if silent != set(result.silent_devices):
        return f"{silent} are silent, but {result.silent_devices} are named"
    sound = [
        a for a in members if not a.subject.is_ailing and cluster.agents[a.agent.id].device_works
    ]
    left = {row: judge.room(row, stale=building.dead) for row in cluster.checker.rows.bounds}
    left[EVERYBODY] = judge.room(EVERYBODY, stale=building.dead)
    for row in left:  # of several limits that may be in force, the lowest must be used
        possible = cluster.checker.limit_of(row).possible if row or not scenario.feed else [0.0]
        left[row] -= max(possible) - min(possible)
    for load in loads:
        told = result.agents.get(load.agent.id)
        draw = load.draw + (TOLERANCE + NOISE) * (load.draw > load.limit)  # as it may be counted
        held = max(load.limit, draw, result.reserved.get(load.agent.id, -math.inf))
        if load not in sound:  # its draw may count twice
            held = scenario.steps.up(max(held, told.share if told else held)) + max(load.draw, 0.0)
        for row, weight in rows_of(load.subject.key).items():
            left[row] -= weight * held
    for row in building.other:  # a single reading counts on every phase
        alike = [each for each in building.other if building.key_of(each) == building.key_of(row)]
        left[row] = left[row] if len(alike) == 1 else -math.inf
    for load in sound:
        name, share, step = load.agent.id, load.limit, scenario.resolution or 0.01
        use = min(load.high, result.agents[name].max) * load.plugged
        if share > load.plugged * max(use + TOLERANCE + 3 * _NOTCH, load.agent.min) + 1e-6:
            return f"{name} keeps {share}, of which it can use {use}"
        more = step if share or not load.agent.can_stop else load.agent.min
        if max(share, load.draw) + more > use:
            continue
        rows = rows_of(load.subject.key)
        if all(left[row] >= weight * more for row, weight in rows.items()):
            return f"{name} has {share} and could use {use}, and there is room for more: {left}"
        for other in sound if share and not load.agent.rotate else ():
            less, rank = other.limit - step, getattr(other.agent.cost, "priority", 0)
            rival = rows_of(other.subject.key) == rows and less >= max(other.agent.min, other.low)
            saving = other.agent.marginal(less) - load.agent.marginal(max(share, load.draw))
            if (
                rival
                and saving > 0.1 + scenario.deadband
                and rank <= getattr(load.agent.cost, "priority", 0)
            ):
                return f"{name} has {share}, and {other.agent.id} has {other.limit}"
    return None


def waiting_behind_their_like(cluster: Cluster, loads: list[SiteLoad]) -> list[SiteLoad]:
    """Those that could run in the place of one of their priority, which is in the same rows."""
    agents, rows_of = cluster.result().agents, cluster.checker.devices.rows_of
    able = [a for a in loads if a.plugged and a.agent.id in agents and not a.subject.own]
    able = [a for a in able if agents[a.agent.id].max >= a.agent.min]
    kinds = {a: (rows_of(a.subject.key), a.agent.cost) for a in able}
    running = [kinds[load] for load in able if load.limit]
    return [load for load in able if not load.limit and kinds[load] in running]
