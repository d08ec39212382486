"""An edit is taken up without a wait, and moves no device that it does not concern."""

import json

import pytest

from apportion.model.errors import InputError
from apportion.model.scenario import Scenario
from apportion.protocol import machine as m
from apportion.protocol.inbox import NO_AGENT_YET
from apportion.protocol.wire.requests import AgentRequest, Reply
from apportion_orchestrator.client.pending import EARLY_TRIES, PendingRequest
from apportion_orchestrator.control.reloads import Reloads
from tests.garages import Played, site
from tests.simulated import Observed, agent, equals, settled

LEASES = pytest.mark.parametrize("lease", ["broker", "orchestrator"])
GROUPS = [{"id": "east", "max": 20}, {"id": "west", "max": 12}]


def plant(lease="orchestrator", *, groups=GROUPS, **changed):
    """a and b share the east's 20, and c has the west's 12. An agent that is None is left out."""
    homes = {"a": {"group": "east"}, "b": {"group": "east"}, "c": {"group": "west"}} | changed
    agents = [agent(name, **keys) for name, keys in homes.items() if keys is not None]
    return Scenario(total=100, grace=40, guests=False, lease=lease, groups=groups, agents=agents)


def replies(cluster):
    return [(reply["request"], reply["error"]) for reply in cluster.sent("scenario/reply")]


@LEASES
@pytest.mark.parametrize(
    ("edit", "shares"),
    [
        ({"c": {"group": "west", "high": 8}}, {"a": 10, "b": 10, "c": 8}),
        ({"b": None}, {"a": 16, "b": 0, "c": 12}),
        ({"groups": [GROUPS[0], {"id": "west", "max": 5}]}, {"a": 10, "b": 10, "c": 5}),
        ({"d": {"group": "west", "fallback": 3}}, {"a": 10, "b": 10, "c": 9}),  # with no node yet
    ],
)
def test_an_edit_moves_only_those_whom_it_concerns(lease, edit, shares):
    cluster = settled(plant(lease))
    before, began = cluster.shares, cluster.clock.now + 1e-6
    cluster.reload(plant(lease, **edit))
    cluster.after(2)
    assert {name: cluster.shares[name] for name in shares} == pytest.approx(shares)
    for name, share in shares.items():
        assert len(cluster.moves(name, began)) == (share != pytest.approx(before[name]))


def test_live_changes_outlast_a_reload_unless_the_edit_contradicts_them():
    cluster = settled(plant())
    cluster.send("agent/a/set", '{"max": 4}')
    cluster.send("group/west/set", "7")
    cluster.send("group/east/set", "9")
    cluster.clock.run(1, until=lambda: len(cluster.sent("group/east/reply")) == 1)
    cluster.reload(plant(groups=[{"id": "east", "max": 18}, GROUPS[1]]))
    cluster.after(2)
    assert cluster.shares == pytest.approx({"a": 4, "b": 14, "c": 7})


def test_a_removed_agent_that_is_cut_off_keeps_its_share_until_its_lease_ends():
    cluster = settled(plant())
    cluster.agents["b"].isolate()
    cluster.reload(plant(b=None))
    cluster.clock.run(30)
    assert cluster.shares["a"] == pytest.approx(10)
    cluster.after(15)
    assert cluster.shares == pytest.approx({"a": 16, "b": 0, "c": 12})


def test_a_missing_agent_is_not_waited_for_again():
    cluster = settled(plant())
    cluster.agents["b"].crash()
    cluster.after(45)
    cluster.reload(plant(c={"group": "west", "high": 8}))
    assert list(cluster.after(2).missing) == ["b"]


def test_a_fleet_that_trades_takes_up_an_edit():
    def fleet(high):
        return equals(3, 30, high=high, replicator={"drives_shares": True, "exact_after": 1})

    cluster = settled(fleet(16))
    cluster.reload(fleet(7))
    cluster.clock.run(0.5)
    cluster.settle(60)
    assert list(cluster.shares.values()) == pytest.approx([7, 7, 7])


@pytest.mark.parametrize("total", [12, 39])
def test_a_fleet_that_trades_takes_up_a_new_total(total):
    def fleet(total):
        return equals(3, total, high=16, replicator={"drives_shares": True, "exact_after": 1})

    cluster = settled(fleet(30))
    cluster.reload(fleet(total))
    cluster.clock.run(0.5)
    cluster.settle(60)
    assert list(cluster.shares.values()) == pytest.approx([total / 3] * 3)
    assert cluster.checker.total.possible == [total]


@LEASES
def test_an_agent_moves_to_another_group(lease):
    cluster = settled(plant(lease))
    cluster.reload(plant(lease, b={"group": "west"}))
    cluster.after(2)
    assert cluster.shares == pytest.approx({"a": 16, "b": 6, "c": 6})
    assert cluster.checker.devices.sum_of("west") == pytest.approx(12)


def test_what_cannot_be_reloaded_is_refused_by_name():
    cluster = settled(plant())
    cluster.scenario = plant("broker", c=None)
    cluster.send("scenario/set", '{"request": "1"}')
    cluster.after(1)
    cluster.send("scenario/set", '{"request": "2", "file": "other.yaml"}')
    cluster.after(1)
    [(request, lease), (_, path)] = replies(cluster)
    assert request == "1"
    assert "`lease` cannot change from orchestrator to broker" in lease
    assert "names no file" in path
    assert cluster.shares["c"] == pytest.approx(12)


def test_a_request_that_comes_during_a_reading_gets_a_later_one():
    cluster = settled(plant())

    def handle(event):
        return cluster.orchestrator.handle(event, cluster.clock.now)

    def answered(effects):
        sent = [e for e in effects if isinstance(e, m.Publish) and e.topic == "scenario/reply"]
        return [json.loads(e.payload)["request"] for e in sent]

    assert m.Load() not in handle(m.Received("scenario/set", b"{}", retained=True))
    assert m.Load() in handle(m.Received("scenario/set", b'{"request": "1"}'))
    assert m.Load() not in handle(m.Received("scenario/set", b'{"request": "2"}'))
    effects = handle(m.Loaded(InputError("half written")))
    assert (answered(effects), m.Load() in effects) == (["1"], True)
    assert answered(handle(m.Loaded(plant()))) == ["2"]


def test_an_agent_takes_a_change_while_the_first_plan_waits():
    cluster = Observed(equals(3, 30, grace=40, lease="orchestrator"))
    cluster.start()
    cluster.clock.run(3)
    cluster.send("agent/a1/set", '{"max": 4}')
    cluster.clock.run(1)
    assert not cluster.sent("plan")
    assert [reply["ok"] for reply in cluster.sent("agent/a1/reply")] == [True]
    assert cluster.settle(60).revision == 1
    assert cluster.shares["a1"] == pytest.approx(4)


WIRING = [{"phases": [phase]} for phase in ("L1", "L1", "L1", "L2", "L2", "L3")]


def charging(period):
    played = Played(site(WIRING, 40, period=period), period=period)
    for row in played.garage.building:
        played.garage.switch(row, 8)
    for key in played.garage.chargers:
        played.garage.park(key, 16)
    played.run(10 + 12 * period)
    assert min(played.limits) == 10
    return played


def edited(scenario, edit):
    data = scenario.model_dump()
    edit(data)
    return Scenario.model_validate(data)


EDITS = {
    "nothing": lambda data: None,
    "a max": lambda data: data["agents"][5].update(max=10),
    "the meter": lambda data: data["groups"][0]["meter"].update(raise_after=12),
    "one more": lambda data: data.update(
        agents=[{**data["agents"][5], "id": "c0", "device": None}, *data["agents"]]
    ),
    "one less": lambda data: data.update(agents=data["agents"][:5]),
}


@pytest.mark.parametrize(
    ("restart", "edit", "period"),
    [
        (True, "a max", 5),
        (False, "the meter", 5),
        (False, "one more", 1),
        (False, "one less", 5),
        *(
            pytest.param(restart, edit, period, marks=pytest.mark.soak)
            for restart in (True, False)
            for edit in EDITS
            for period in (1, 3, 10)
        ),
    ],
)
def test_chargers_that_an_edit_does_not_concern_do_not_move(restart, edit, period):
    played = charging(period)
    seen = {tuple(played.limits[:5])}
    played.scenario = edited(played.scenario, EDITS[edit])
    if restart:
        played.orchestrator.crash()
        played.run(2)
        played.start_orchestrator()
    else:
        played.orchestrator.post(m.Loaded(played.scenario))
    played.run(10 + 6 * period, until=lambda: seen.add(tuple(played.limits[:5])))
    assert len(seen) == 1, played.log
    assert played.limits[5] == {"a max": 10, "one less": 0}.get(edit, 16)
    assert played.garage.tally().overload == 0


def test_a_charger_that_moves_to_another_fuse_makes_room_before_others_rise():
    played = Played(site([{"phases": ["L1"], "group": "sub"}] * 2 + [WIRING[0]], 60, sub=20))
    for key in played.garage.chargers:
        played.garage.park(key, 16)
    played.run(20)
    assert played.limits == [10, 10, 16]

    def swap(data):
        data["agents"][1]["group"], data["agents"][2]["group"] = "main", "sub"
        data["groups"][0]["max"] = 36

    played.orchestrator.post(m.Loaded(edited(played.scenario, swap)))
    sums = set()
    played.run(20, until=lambda: sums.add(sum(c.draw for c in played.garage.chargers.values())))
    assert (played.limits, max(sums)) == ([10, 16, 10], 36)


def test_a_device_on_an_old_topic_is_off_before_the_new_one_runs():
    def scenario(second):
        wiring = [{"phases": ["L1"]}, {"phases": ["L1"]}, {"phases": ["L1"]}]
        whole = site(wiring, 24)
        data = whole.model_dump()
        data["agents"] = [data["agents"][0], {**data["agents"][second], "id": "c2"}]
        return whole, Scenario.model_validate(data)

    whole, first = scenario(1)
    played = Played(whole)
    played.orchestrator.post(m.Loaded(first))
    for key in played.garage.chargers:
        played.garage.park(key, 16)
    played.run(30)
    assert played.limits == [12, 12, 0]
    played.orchestrator.post(m.Loaded(scenario(2)[1]))
    played.run(30)
    assert played.limits == [12, 0, 12]
    assert played.garage.tally().overload == 0


def test_three_orchestrators_refuse_with_the_steps_to_take():
    out = m.Outbox()
    Reloads(out, redundant=True).receive(m.Received("scenario/set", b"{}"), 0)
    [reply] = out.drain()
    assert "restart them one by one" in json.loads(reply.payload)["error"]


def test_set_tries_again_at_a_node_that_does_not_know_its_agent_yet():
    pending = PendingRequest("a", AgentRequest(max=4), "1")
    pending.first()
    refusal = Reply(request="1", ok=False, error=NO_AGENT_YET).encode()
    for _ in range(EARLY_TRIES):
        assert not pending.over
        pending.receive(m.Received("agent/a/reply", refusal))
        assert pending.after_a_pause() is not None
    assert pending.over
    with pytest.raises(InputError, match=NO_AGENT_YET):
        pending.outcome("x", 1)
