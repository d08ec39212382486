"""Phases, weighted limits and kinds in a live cluster: reserves, admission and live changes."""

import json

import pytest

from apportion import Scenario, solve
from apportion.model.agent import Agent
from apportion.model.names import key_of
from apportion.protocol.wire import abilities
from apportion_orchestrator.simulator.replicated import ReplicatedCluster
from tests.simulated import agent, settled

ALL = ["L1", "L2", "L3"]


def charger(name, phases, **more):
    fields = {"min": 6, "max": 16, "can_stop": True, "cost": {"kind": "fair"}, "group": "garage"}
    return Agent(id=name, phases=phases, **{**fields, **more})


def garage(high=24, **settings):
    return Scenario(
        **{"total_is": "ceiling", "resolution": 1, "grace": 2, **settings},
        groups=[{"id": "garage", "max": high, "hard_max": 40}],
        limits=[{"id": "the cable", "max": 30, "hard_max": 35, "of": {"van": 2, "b": 0.5}}],
        agents=[
            charger("van", ALL, fallback=6),
            charger("a", ["L1"]),
            charger("b", ["L2"]),
            charger("c", ["L2"]),
        ],
    )


def robot(name, c2=1, **more):
    cost = {"kind": "polynomial", "c2": c2}
    kinds = {
        "haul": {"max": 25, "cost": cost, "fallback": 2},
        "scan": {"max": 40, "uses": 0.5, "cost": cost, "fallback": 1},
    }
    return Agent(id=name, max=30, **{"kinds": kinds, **more})


def fleet(haul=30, **settings):
    robots = [robot("r1"), robot("r2"), robot("r3", 2)]
    return Scenario(totals={"haul": haul, "scan": 10}, agents=robots, **{"grace": 2, **settings})


def ask(cluster, topic, request):
    cluster.send(topic, json.dumps(request))
    cluster.after(1)
    return cluster.sent(topic.removesuffix("set") + "reply")[-1]


def maxes(result):
    return [phase.max for phase in result.groups["garage"].phases.values()]


def rounded(value):
    if isinstance(value, dict):
        return {key: rounded(each) for key, each in value.items()}
    return round(value, 6) if isinstance(value, float) else value


@pytest.mark.parametrize("scenario", [garage(), garage(total=40), fleet(), fleet(haul=90)])
def test_a_cluster_gives_the_result_of_solve(scenario):
    cluster = settled(scenario)
    live, solved = cluster.after(1).to_dict(), solve(scenario).to_dict()
    for each in solved["agents"].values():
        each |= {"draw": None, "wants": None}
    assert rounded({key: live.get(key) for key in solved}) == rounded(solved)
    status = cluster.sent("status")[-1]
    for key in ("state", "total", "totals", "placed", "prices", "unmet", "blocking"):
        assert status.get(key) == live.get(key)


def test_a_missing_agent_is_reserved_on_each_phase_and_by_its_weight():
    cluster = settled(garage(total=50))
    cluster.agents["van"].crash()
    result = cluster.after(5)
    plan = cluster.orchestrator.monitor.plan
    assert sorted(row.reserved for row in plan.groups.values()) == [6, 6, 6, 12]
    assert (plan.to_split, result.allocated) == (32, 50)


@pytest.mark.parametrize("on_loss", ["redistribute", "hold"])
def test_a_missing_robot_is_reserved_by_kind_across_a_restart(on_loss):
    cluster = settled(fleet(on_loss=on_loss))
    cluster.agents["r1"].crash()
    kept = {"haul": 12, "scan": 4} if on_loss == "hold" else {"haul": 2, "scan": 1}
    for _ in range(2):
        result = cluster.after(6)
        for kind, total in result.totals.items():
            others = sum(each.shares[kind] for each in result.agents.values())
            assert (others, result.placed[kind]) == pytest.approx((total - kept[kind], total))
            assert cluster.sent(f"agent/r1/share/{kind}")[-1] == pytest.approx(kept[kind])
        cluster.orchestrator_host.crash()
        for topic in [topic for topic in cluster.broker.retained if "r1/" in topic]:
            del cluster.broker.retained[topic]
        cluster.orchestrator_host.start()


def test_a_guest_that_is_forgotten_leaves_no_share_of_any_kind():
    cluster = settled(fleet())
    guest = cluster.add("g", robot("g"))
    guest.start()
    assert cluster.after(2).agents["g"].shares["haul"] > 2
    guest.crash()
    cluster.after(5)
    assert ask(cluster, "guests/set", {"forget": "g"})["ok"]
    cluster.after(2)
    assert not [topic for topic in cluster.broker.retained if topic.startswith("agent/g/")]


def priced():
    agents = [agent(name, phases=["L1"]) for name in "ab"]
    return Scenario(total=10, grace=2, agents=agents)


@pytest.mark.parametrize(
    ("scenario", "guest", "why"),
    [
        (garage(), charger("g", None), "it names none"),
        (garage(), agent("g", phases=["L1"]), "the resolution needs `fair` costs"),
        (garage(resolution=None), agent("g", phases=["L1"]), "its cost is not fair"),
        (priced(), charger("g", ["L1"], group=None), "other members have other costs"),
        (Scenario(total=9, agents=[agent("a")]), agent("g", phases=["L1"]), "scenario has none"),
        (Scenario(total=9, agents=[agent("a")]), robot("g"), "it has `kinds`"),
        (fleet(), agent("g"), "it has no `kinds`"),
        (fleet(), robot("g", kinds={"hual": robot("g").kinds["haul"]}), "no total for 'hual'"),
    ],
)
def test_a_guest_that_does_not_fit_is_kept_out_and_nobody_else(scenario, guest, why):
    cluster = settled(scenario)
    cluster.add("g", guest).start()
    result = cluster.after(3)
    assert why in cluster.orchestrator.status.kept_out["g"]
    assert (result.state, len(result.agents)) == ("settled", len(scenario.agents))


def test_a_guest_without_phases_is_reserved_on_all_three():
    cluster = settled(garage())
    cluster.add("g", charger("g", None, fallback=7)).start()
    cluster.after(3)
    rows = cluster.orchestrator.monitor.plan.groups
    assert [rows[f"garage/{phase}"].reserved for phase in ALL] == [7, 7, 7]


def test_a_node_that_knows_no_rows_is_kept_out(monkeypatch):
    cluster = settled(garage())
    monkeypatch.setattr(abilities, "ALL", tuple(set(abilities.ALL) - {abilities.ROWS}))
    cluster.clock.run(3)
    assert "too old for phases" in cluster.orchestrator.status.kept_out["van"]
    assert cluster.shares == {"van": 6, "a": 0, "b": 0, "c": 0}


@pytest.mark.parametrize(("most", "method"), [(3, "lots"), (2, "tables")])
def test_one_root_takes_only_so_many_lots(monkeypatch, most, method):
    monkeypatch.setattr("apportion_orchestrator.control.method.MAX_OVERLAPPING_AGENTS", most)
    agents = [Agent(id=name, min=6, max=16, can_stop=True, cost={"kind": "fair"}) for name in "abc"]
    cluster = settled(Scenario(total=14, grace=2, agents=agents))
    assert cluster.orchestrator.monitor.plan.method == method
    assert sorted(cluster.shares.values()) == [0, 7, 7]


def test_a_change_of_cost_changes_the_method():
    fair = [Agent(id=name, max=16, cost={"kind": "fair"}, phases=["L1"]) for name in "ab"]
    cluster = settled(Scenario(total=12, grace=2, agents=fair))
    assert cluster.orchestrator.monitor.plan.method == "lots"
    ask(cluster, "agent/a/set", {"cost": {"kind": "polynomial", "c2": 1}})
    assert cluster.orchestrator.monitor.plan.method == "interior"
    assert cluster.shares == pytest.approx({"a": 4, "b": 8})


@pytest.mark.parametrize(
    ("scenario", "topic", "request_", "error"),
    [
        (garage(), "total/set", 5, "the scenario has no total"),
        (garage(), "total/haul/set", 5, "no kind is called 'haul'; the scenario has none"),
        (garage(), "group/garage/set", {"max": {"L2": 41}}, "hard_max"),
        (garage(), "group/garage/set", {"max": {"L4": 1}}, "L1"),
        (garage(), "group/garage/set", {"min": 1}, "cannot go with phases"),
        (garage(), "limit/garage/set", 5, "use `set group`"),
        (garage(), "limit/the_cable/set", 5, "'the cable'"),
        (fleet(), "total/set", 5, "`set total haul=30`"),
        (fleet(), "total/hual/set", 5, "'haul'"),
        (fleet(), "total/haul/set", -1, "at least 0"),
    ],
)
def test_a_request_that_makes_no_sense_is_refused(scenario, topic, request_, error):
    cluster = settled(scenario)
    revision = cluster.result().revision
    assert error in ask(cluster, topic, request_)["error"]
    assert cluster.result().revision == revision


@pytest.mark.parametrize(
    ("edited", "expected"),
    [(24, [20, 14, 20]), ({"L1": 25, "L2": 24, "L3": 24}, [25, 14, 20]), (30, [30, 30, 30])],
)
def test_a_phases_max_holds_until_the_file_says_another(edited, expected):
    cluster = settled(garage())
    assert ask(cluster, "group/garage/set", 20)["ok"]
    assert ask(cluster, "group/garage/set", {"max": {"L2": 14}})["ok"]
    assert ask(cluster, f"limit/{key_of('the cable')}/set", {"max": 13})["ok"]
    cluster.edit(garage(edited))
    for phase, high in zip(ALL, expected, strict=True):
        cluster.checker.limit_of(f"garage/{phase}").allow(high)
    cluster.restart(cluster.orchestrator_host)
    result = cluster.after(3)
    assert (maxes(result), result.limits["the cable"].max) == (expected, 13)
    assert bool(cluster.said("the file wins")) == (edited != 24)


@pytest.mark.parametrize(("listed", "haul"), [(30, 20), (35, 35)])
def test_a_kinds_total_holds_until_the_file_says_another(listed, haul):
    cluster = settled(fleet())
    assert ask(cluster, "total/haul/set", 20)["ok"]
    assert ask(cluster, "total/scan/set", {"total": 15})["ok"]
    cluster.edit(fleet(listed))
    cluster.restart(cluster.orchestrator_host)
    assert cluster.after(3).placed == pytest.approx({"haul": haul, "scan": 15})


def test_a_successor_has_the_live_totals_and_the_reserves_by_kind():
    cluster = ReplicatedCluster(fleet(orchestrators=3, grace=5), 0, None, lambda _: None)
    cluster.start()
    assert cluster.settle(60).state == "settled"
    cluster.send("total/haul/set", "20")
    cluster.agents["r1"].crash()
    cluster.clock.run(10)
    first = cluster.orchestrator
    next(host for host in cluster.replicas if host.machine.orchestrator is first).crash()
    assert cluster.clock.run(
        60, until=lambda: cluster.finished and cluster.orchestrator is not first
    )
    result = cluster.result()
    assert sum(each.shares["haul"] for each in result.agents.values()) == pytest.approx(18)


@pytest.mark.parametrize(
    ("scenario", "frozen", "topic", "request_", "row"),
    [
        (garage(grace=20), "a", "group/garage/set", {"max": {"L2": 14}}, "garage/L2"),
        (fleet(grace=20), "r3", "total/haul/set", 15, "haul"),
    ],
)
def test_a_lower_row_does_not_wait_for_a_silent_member(scenario, frozen, topic, request_, row):
    cluster = settled(scenario)
    cluster.agents[frozen].crash()
    cluster.send(topic, json.dumps(request_))
    cluster.clock.run(5)
    monitor = cluster.orchestrator.monitor
    assert (monitor.state, monitor.over) == ("waiting", [])
    assert {key.lstrip("/"): each.max for key, each in monitor.plan.groups.items()}[row] < 16


def test_a_guess_at_a_kinds_share_is_reserved_and_not_published():
    cluster = settled(fleet(on_loss="hold"))
    for host in (cluster.agents["r1"], cluster.orchestrator_host):
        host.crash()
    del cluster.broker.retained["agent/r1/share/haul"]
    cluster.orchestrator_host.start()
    cluster.after(6)
    assert cluster.orchestrator.monitor.plan.groups["/haul"].reserved == pytest.approx(14)
    assert "agent/r1/share/haul" not in cluster.broker.retained
