"""The methods `lots` and `interior` in the simulator, which checks every row after every event."""

import json
from dataclasses import replace

import pytest

from apportion import Agent, Fair, Scenario, solve
from apportion_node.round.interior import InteriorAllocator
from apportion_orchestrator.simulator.broker import Network
from tests.simulated import agent, settled
from tests.sites import chargers, shares_of

PHASES = [["L1"], ["L2"], ["L1", "L2", "L3"], ["L3"]]


def garage(count=6, *, phased=True, **more):
    """Chargers behind two fuses. With phases, the first four also share a weighted limit."""
    agents = [
        Agent(
            id=f"a{k}",
            min=6,
            max=16,
            can_stop=True,
            cost=Fair(),
            group=f"g{k % 2}",
            phases=PHASES[k % 4] if phased else None,
        )
        for k in range(count)
    ]
    site = {"total": 12 * count, "total_is": "ceiling", "resolution": 1, "grace": 30}
    site["groups"] = [{"id": f"g{k}", "max": 7 * count} for k in range(2)]
    if phased:
        site["limits"] = [{"id": "aisle", "max": 50, "of": {"a0": 1, "a1": 0.5, "a2": 2, "a3": 1}}]
    return Scenario(agents=agents, **{**site, **more})


def priced(**more):
    agents = [agent(f"a{k}", c2=1 + k % 3) for k in range(6)]
    limits = [{"id": "aisle", "max": 30, "of": {"a0": 1, "a1": 0.5, "a2": 2, "a3": 1}}]
    return Scenario(agents=agents, limits=limits, **{"total": 50, "grace": 30, **more})


def robots(**more):
    def robot(k):
        haul = {"max": 25, "cost": {"kind": "polynomial", "c2": 0.1 * (1 + k)}}
        scan = {"max": 40, "uses": 0.5, "cost": {"kind": "polynomial", "c2": 0.3 / (1 + k)}}
        return Agent(id=f"a{k}", max=20, kinds={"haul": haul, "scan": scan})

    site = {"totals": {"haul": 35, "scan": 30}, "grace": 30, **more}
    return Scenario(agents=[robot(k) for k in range(3)], **site)


def method_of(cluster):
    return cluster.orchestrator.monitor.plan.method


def in_the_aisle(cluster):
    return sum(w * cluster.shares[name] for name, w in cluster.scenario.limits[0].of.items())


def tamper(cluster, step, change):
    """Change the next message of a step, or lose it if that gives None."""
    publish = cluster.broker.publish

    def once(message, *args, **more):
        if message.topic.startswith("link/") and f'"step":"{step}"'.encode() in message.payload:
            cluster.broker.publish, told = publish, json.loads(message.payload)
            if (body := change(told["body"])) is None:
                return
            message = replace(message, payload=json.dumps({**told, "body": body}).encode())
        publish(message, *args, **more)

    cluster.broker.publish = once


@pytest.mark.parametrize("phased", [False, True])
def test_any_change_at_a_fair_site_costs_at_most_six_messages_an_agent(phased):
    cluster = settled(garage(36 if phased else 12, phased=phased))
    count = len(cluster.agents)
    changes = [
        ("agent/a5/set", '{"max": 14}'),
        ("agent/a0/set", '{"max": 0}'),
        ("total/set", str(4 * count)),
        ("total/set", str(9 * count)),
        ("group/g1/set", '{"max": 20}'),
    ]
    for topic, text in changes + phased * [("limit/aisle/set", '{"max": 7}')]:
        revision = cluster.result().revision
        cluster.messages.clear()
        cluster.send(topic, text)
        assert cluster.after(1).revision > revision
        assert 4 * (count - 1) <= len(cluster.sent("link/")) <= 6 * (count - 1), topic


@pytest.mark.parametrize("topology", ["star", {"directed": True, "shape": "ring"}])
@pytest.mark.parametrize(
    ("site", "method"), [(garage, "lots"), (priced, "interior"), (robots, "interior")]
)
def test_the_nodes_and_solve_agree_also_after_a_restart(site, method, topology):
    scenario = site(topology=topology)
    cluster, best = settled(scenario, network=Network(jitter=0.002)), solve(scenario)
    first = cluster.result()
    cluster.restart(cluster.agents["a1"])
    assert method_of(cluster) == method
    for result in (first, cluster.after(5)):
        assert (result.allocated, result.cost) == pytest.approx((best.allocated, best.cost))
    assert shares_of(first) == pytest.approx(shares_of(best), abs=1e-6)


@pytest.mark.parametrize("trouble", ["frozen", "slow"])
@pytest.mark.parametrize("site", [garage, priced])
def test_a_cut_of_a_limit_does_not_wait_for_the_round_that_is_held_up(site, trouble):
    cluster = settled(site(topology="star"))
    outsider = cluster.agents["a5"]
    if trouble == "frozen":
        outsider.freeze()
    else:
        outsider.device_seconds, outsider.device_is_steady = 10, True
    cluster.send("total/set", "44")
    cluster.clock.run(0.1)
    for high in (0.7 * in_the_aisle(cluster), 0):
        assert in_the_aisle(cluster) > high
        cluster.send("limit/aisle/set", json.dumps({"max": high}))
        cluster.clock.run(0.05)
        assert in_the_aisle(cluster) <= high


def test_a_cutback_that_overtakes_lost_awards_still_holds_after_them():
    cluster = settled(Scenario(total=20, grace=30, agents=chargers(2)))
    tamper(cluster, "awards", lambda _: None)
    since = cluster.clock.now
    cluster.send("total/set", "32")
    cluster.clock.run(0.1)
    cluster.send("total/set", "14")
    cluster.clock.run(0.1)
    tamper(cluster, "cutback", lambda _: None)  # the root repeats it
    cluster.after(5)
    assert [cluster.moves(name, since) for name in ("c1", "c2")] == [[16, 7], [7]]


def test_a_stuck_charger_counts_on_all_its_phases_and_the_others_make_room():
    cluster = settled(garage(grace=2))
    held, van = cluster.shares["a2"], cluster.agents["a2"]
    van.device_seconds, van.device_is_steady = 1000, True
    cluster.send("total/set", str(3 * held + 7))
    result = cluster.after(8)
    assert (result.stuck, result.allocated) == (["a2"], 3 * held + 7)


@pytest.mark.parametrize(
    ("step", "lie", "cause"),
    [
        ("awards", {"shares": [17.0]}, "breaks our limits"),
        ("awards", {"shares": [3.0]}, "breaks our limits"),
        ("awards", {"shares": [6.0, 6.0]}, "other lots than it was sent"),
        ("awards", {"bound_by": []}, "what binds"),
        ("cutback", {"shares": [3.0]}, "breaks our limits"),
        ("lots", {"of": [1]}, "has not sent"),
        ("lots", {"of": []}, "each lot a class"),
        ("lots", {"rows": []}, "has not sent"),
        ("lots", {"rows": ["/", "cellar"]}, "no row cellar"),
        ("lots", {"lots": [[0, 9.0, 6.0, True, 1.0, 0, 0.0]]}, "make no sense"),
        ("lots", {"of": [0, 0], "lots": [[0, 6.0, 9.0, True, 1.0, 0, 0.0]] * 2}, "each member"),
    ],
)
def test_a_lie_fails_the_round_and_the_next_one_ends_well(step, lie, cause):
    cluster = settled(garage(2, phased=False))
    tamper(cluster, step, lambda body: {**body, **lie})
    cluster.send("total/set", "16")
    assert list(shares_of(cluster.after(5)).values()) == [8, 8]
    assert cluster.said(cause)


def test_a_robot_gives_up_one_kind_before_any_takes_more_of_another():
    cluster = settled(robots())
    before, slow = cluster.shares, cluster.agents["a0"]
    slow.device_seconds, slow.device_is_steady = 2, True
    cluster.send("total/haul/set", "5")
    cluster.send("total/scan/set", "90")
    cluster.clock.run(1)
    assert all(cluster.shares[name]["scan"] <= held["scan"] for name, held in before.items())
    assert cluster.shares["a1"]["haul"] < before["a1"]["haul"]
    shares = [each.shares for each in cluster.after(15).agents.values()]
    assert [sum(each[kind] for each in shares) for kind in ("haul", "scan")] == pytest.approx(
        [5, 90]
    )


def test_an_allocator_that_has_not_converged_raises_nobody(monkeypatch):
    def give_up(self, solve=InteriorAllocator.solve):
        answer = yield from solve(self)
        return answer._replace(
            decision=answer.decision and answer.decision._replace(converged=False)
        )

    cluster = settled(priced())
    before = cluster.shares
    monkeypatch.setattr(InteriorAllocator, "solve", give_up)
    cluster.send("total/set", "60")
    cluster.clock.run(2)
    assert cluster.orchestrator.monitor.outcome.converged is False
    assert all(cluster.shares[name] <= share for name, share in before.items())
