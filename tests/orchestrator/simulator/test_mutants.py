"""The product is broken on purpose, in one way at a time, and the storms must notice."""

import ast
import math
from dataclasses import replace
from pathlib import Path

import pytest

from apportion.model.constraints import Constraint
from apportion.model.device import Wants
from apportion.model.phases import PHASES
from apportion.model.scenario import Scenario
from apportion.model.shares import Shares
from apportion.model.steps import Steps
from apportion.optimum.curves.ladder import Ladder
from apportion.protocol import machine as m
from apportion.protocol.copies import Copies
from apportion.protocol.fanout import Fanout
from apportion.protocol.inbox import Inbox
from apportion.protocol.presence import News
from apportion.protocol.state_store import StateStore
from apportion.protocol.wire.control import Plan
from apportion_node.device.actuator import Actuator
from apportion_node.device.fallback import FallbackPolicy, Upshot
from apportion_node.device.mqtt import MqttDevice
from apportion_node.device.ramp import Climb
from apportion_node.device.readback import Readback
from apportion_node.device.turns import Turns
from apportion_node.envelope import Pin, Reason
from apportion_node.lease import NodeLease
from apportion_node.node import Node
from apportion_node.round import lots
from apportion_node.round.manager import RoundManager
from apportion_node.round.round import Round
from apportion_node.setpoint import Cause, Setpoint
from apportion_node.trade.market import Market
from apportion_node.trade.trader import Trader
from apportion_orchestrator import simulator
from apportion_orchestrator.control import epochs, membership, weights
from apportion_orchestrator.control.assembly import Assembly
from apportion_orchestrator.control.draws import Draws
from apportion_orchestrator.control.links import layout
from apportion_orchestrator.control.live_changes import LiveChanges
from apportion_orchestrator.control.meter import Meter
from apportion_orchestrator.control.meters import Meters
from apportion_orchestrator.control.monitor import Monitor
from apportion_orchestrator.control.net_meter import NetMeter
from apportion_orchestrator.control.planner import Planner
from apportion_orchestrator.control.replication import replica
from apportion_orchestrator.control.replication.election import Election
from apportion_orchestrator.control.replication.memory import ReplicatedMemory
from apportion_orchestrator.control.replication.takeover import Takeover
from apportion_orchestrator.control.roll_call import RollCall
from apportion_orchestrator.simulator.ledger import Violation
from apportion_orchestrator.simulator.storm import run_storm
from tests.simulated import agent, equals, settled

STUCK = frozenset([Reason.STUCK])


def give_the_found_share(self, share, fallback):
    self.force(Setpoint(share, Cause.HOLD))


def reserve_nothing(self, stamp, total, groups, now, issue=Planner.issue):
    """Only the plan is wrong. Records that stayed at 0 would ask for new plans without end."""
    reserves = [(record, record.reserved) for record in self._membership.records.values()]
    for record, reserved in reserves:
        record.reserved = min(reserved, 0.0)
    issue(self, stamp, total, groups, now)
    for record, reserved in reserves:
        record.reserved = reserved


def reserve_nothing_in_groups(self, groups, site=Planner._site):
    made = site(self, groups)
    limits = {key: limits._replace(reserved=0.0) for key, limits in made.groups.items()}
    return made.model_copy(update={"groups": limits})


def resume_before_the_verdict(self, plan):
    current = self.current
    alike = current.plan.layout == plan.layout and current.plan.site == plan.site
    resumes = plan.shortcuts and alike and current.handover.answer is not None
    self.decided = current if resumes else self.decided  # whose tables the next round takes
    return resumes


def keep_the_share(self, lack, now):
    self._plans.forget()
    self.rounds.abandon()


def drop_the_total_on_any_edit(self, recall=LiveChanges.recall):
    recall(self)
    if self.store.latest.digest != self._digest:
        self.bounds.set_total = self._scenario.total


def claim_to_be_stuck(self):
    return Pin(self.bound + 1, STUCK) if self.applied is not None else None


def need_no_grants(self, presence, init=NodeLease.__init__):
    init(self, presence)
    self.follow = self.take = nothing


def never_expire(self, total, read_at, now, take=Meter._take):
    take(self, total, read_at, now)
    self._expiry = math.inf


def forget_the_stale_spell(self, total, read_at, now, take=Meter._take):
    take(self, total, read_at, now)
    self._recovery = self._recovery._replace(until=-math.inf)


def take_a_command_for_obeyed(self, share, now):
    if self.reading is None:  # or the last one would have it counted as overdrawn
        self._latest = -math.inf
    return True


def cut_only_the_total(self, total, groups, now, cut=Planner.cut):
    cut(self, total, {}, now)


def believe_no_stuck_device(self, readback, now, count=MqttDevice._count_excess):
    if self._actuator.stuck:
        readback._latest = -math.inf
    count(self, readback, now)


def read_only_while_lowering(self, allowed, now, *, resting, excess=Readback.excess):
    return None if resting else excess(self, allowed, now, resting=False)


def send_the_fallback_when_ousted(self, news, now, on_presence=Node._on_presence):
    mqtt = self.device.mqtt
    if news is News.OUSTED and mqtt._told is not None:
        mqtt._send(mqtt.device, self.fallback, now)
    on_presence(self, news, now)


def take_a_failed_save_for_done(self, saved, on_saved=FallbackPolicy.on_saved):
    on_saved(self, replace(saved, error=None))


def move_only_once_saved(self, event, now, handle=Node.handle):
    effects = vars(self).pop("waiting", []) + handle(self, event, now)
    if self._store.answered == self._store.saves:
        return effects
    self.waiting = [effect for effect in effects if isinstance(effect, m.Actuate)]
    return [effect for effect in effects if effect not in self.waiting]


def rise_to_the_new_min(self, negotiated_min, leave=FallbackPolicy.leave_low_share):
    agent, share = self._parameters.agent, self._actuator.goal
    if (
        agent is None
        or share is None
        or agent.can_stop
        or not share < min(agent.min, self.fallback)
    ):
        return leave(self, negotiated_min)
    self.deadline = math.inf
    self._actuator.force(Setpoint(self._steps.up(agent.min), Cause.MINIMUM))
    return Upshot(void=True)


def tell_the_fallback_by_its_size(self, now, grace, *, negotiating, obey=FallbackPolicy.obey):
    if self._actuator.goal == self.fallback:
        self._actuator.cause = Cause.FALLBACK
    return obey(self, now, grace, negotiating=negotiating)


def nothing(*_, **__):
    return None


# name: (what is replaced, by what, what the checker says)
MUTANTS = {
    "raises early": ((Actuator, "lower_to"), Actuator.raise_to, "overshoot"),
    "raises early, as if forced": (
        (Actuator, "lower_to"),
        Actuator.force,
        "overshoot|ahead of its topic",
    ),
    "does not wait for its device": ((Actuator, "is_within"), lambda *_: True, "overshoot"),
    "raises ahead of its topic": ((Actuator, "raise_to"), Actuator.force, "ahead of its topic"),
    "ignores its max": ((Actuator, "cap"), nothing, "above its max"),
    "keeps its share when lost": ((Node, "_on_lapse"), keep_the_share, "overshoot"),
    "takes the broker's word for its share": (
        (Actuator, "inherit"),
        give_the_found_share,
        "overshoot|above its max|ahead of its topic",
    ),
    "counts a stuck device as lowered": (
        (Actuator, "pin"),
        property(lambda self: Pin(self.goal, STUCK) if self.stuck else None),
        "overshoot|confirmed|after the last fault",
    ),
    "claims to be stuck": (
        (Actuator, "pin"),
        property(claim_to_be_stuck),
        "confirmed|after the last fault",
    ),
    "never gives up on a device": (
        (Actuator, "pin"),
        None,
        "after the last fault|ahead of its topic",
    ),
    "trusts an echo on a broker that splits": (
        (NodeLease, "__init__"),
        need_no_grants,
        "overshoot",
    ),
    "replans before a lease has ended": (
        (membership, "loss_seconds"),
        lambda g: g / 3,
        "overshoot",
    ),
    "reserves nothing for the missing": ((Planner, "issue"), reserve_nothing, "overshoot|reserved"),
    "ignores its group's max": ((Ladder, "clipped"), lambda self, *_: self, r"overshoot.* in g\d"),
    "reserves nothing in a group": (
        (Planner, "_site"),
        reserve_nothing_in_groups,
        r"in g\d|last fault",
    ),
    "ignores the resolution": ((Plan, "steps"), Steps(), "no whole step"),
    "settles on the root's word": (
        (Monitor, "state"),
        property(lambda self: "settled" if self.outcome else "negotiating"),
        "too early",
    ),
    "forgets its changes": ((StateStore, "offer"), nothing, "was taken|above its max"),
    "takes a retained request twice": (
        (Inbox, "_is_new"),
        lambda *_: True,
        "was taken|above its max",
    ),
    "ignores a retained request": ((Inbox, "_is_new"), lambda *_: False, "never taken"),
    "drops the total on any edit": (
        (LiveChanges, "recall"),
        drop_the_total_on_any_edit,
        "was taken|overshoot",
    ),
}
# These show only in a storm that is equipped. The others are sought without that, which is quicker.
EQUIPMENT_MUTANTS = {
    "lets no feed expire": ((Meter, "_take"), never_expire, "meter allows|too late|feed is stale"),
    "raises at once after a stale spell": (
        (Meter, "_take"),
        forget_the_stale_spell,
        "meter allows",
    ),
    "needs no reading of a lowering": (
        (Readback, "proves"),
        take_a_command_for_obeyed,
        "overshoot|but takes",
    ),
    "does not trim for a group's cut": ((Planner, "cut"), cut_only_the_total, r"too late.* in g\d"),
    "counts a stuck device below its reading": (
        (MqttDevice, "_count_excess"),
        believe_no_stuck_device,
        "too late|but takes|but the result is",
    ),
    "overlooks an overdraw": (
        (Readback, "excess"),
        read_only_while_lowering,
        "too late|but takes|but the result is",
    ),
    "commands its device when ousted": (
        (Node, "_on_presence"),
        send_the_fallback_when_ousted,
        "lost its seat",
    ),
    "relies on a save that failed": (
        (FallbackPolicy, "on_saved"),
        take_a_failed_save_for_done,
        "a restart would give it",
    ),
    "makes a cut wait for the disk": ((Node, "handle"), move_only_once_saved, "too late"),
    "rises to a new min by itself": (
        (FallbackPolicy, "leave_low_share"),
        rise_to_the_new_min,
        "overshoot|ahead of its topic",
    ),
    "takes a share for its fallback": (
        (FallbackPolicy, "obey"),
        tell_the_fallback_by_its_size,
        "too late.*above its max",
    ),
    "lets a doubt hold up every raise": (
        (MqttDevice, "_impatient_at"),
        math.inf,
        "too late.*no more than",
    ),
}


def go_on_acting(self, now, expire=Election.expire):
    if self.role == "acting" and now >= self.deadline:
        self.deadline = now + self.lease_seconds
    expire(self, now)


def give_up_the_unheard(self, records, know, take_over=Takeover.take_over):
    take_over(self, records, know)
    self._unproven = set()
    for record in records:
        record.heard -= self._grace


def keep_no_copy(self, beat, asked_at):
    if beat.memory is not None:
        self.take(
            self.kept.model_copy(update={"term": beat.memory.term, "serial": beat.memory.serial})
        )


def break_the_last_promise(self, *args, init=Election.__init__):
    init(self, *args)
    self.deadline = -math.inf


def take_late_copies(self, topic, mark, servers, is_news=Copies.is_news):
    """Only a copy of the very latest is still dropped."""
    is_late = mark.serial < self._topic(topic).serials.get(mark.sender, b"")
    return is_news(self, topic, mark, servers) or (is_late and not mark.is_will)


REPLICA_MUTANTS = {
    "believes what an old server has retained": (
        (Copies, "is_retained_news"),
        lambda *_, **__: True,
        "old retained message",
    ),
    "drops no late copy": ((Copies, "is_news"), take_late_copies, "old late message"),
    "takes each copy of a request": (
        (Fanout, "_is_unmarked_news"),
        lambda *_: True,
        "twice",
    ),
    "does not wait out its promise": (
        (Election, "__init__"),
        break_the_last_promise,
        "act at once",
    ),
    "acts without a majority": ((Election, "expire"), go_on_acting, "act at once|overshoot"),
    "gives a share away early": ((Takeover, "take_over"), give_up_the_unheard, "overshoot"),
    "confirms what it has not kept": (
        (ReplicatedMemory, "follow"),
        keep_no_copy,
        "was taken|overshoot",
    ),
    "minds no difference of scenarios": (
        (replica, "digest_of"),
        lambda _: "same",
        "was taken|overshoot",
    ),
}


def count_a_gift_twice(self, quanta, now, move=Market._move):
    move(self, 2 * quanta if quanta > 0 else quanta, now)


def give_before_lowering(self, now, advance=Market.advance):
    self._output.is_within = lambda _: True
    try:
        advance(self, now)
    finally:
        del self._output.is_within


def take_gifts_of_any_epoch(self, peer, message, trade, now, receive=Trader.receive):
    trade = trade if message.plan == self.latest else trade.model_copy(update={"counted": 0})
    receive(self, peer, message.model_copy(update={"plan": self.latest}), trade, now)


def rise_past_a_suspect(self, *, offer, init=Round.__init__, **rest):
    plan = offer.plan.model_copy(update={"only_lowers": False})
    init(self, offer=offer._replace(plan=plan), **rest)


FLEET_MUTANTS = {
    "counts a gift twice": ((Market, "_move"), count_a_gift_twice, "overshoot"),
    "gives before it has lowered": ((Market, "advance"), give_before_lowering, "overshoot"),
    "takes a gift of an old epoch": ((Trader, "receive"), take_gifts_of_any_epoch, "overshoot"),
    "raises while an agent is suspect": ((Round, "__init__"), rise_past_a_suspect, "suspect"),
    "opens an epoch before all have lowered": ((epochs, "_fits"), lambda *_: True, "overshoot"),
    "calls no roll": ((RollCall, "review"), nothing, "past a stall"),
    "sends against a link": ((layout, "_routes"), lambda *_: {}, "not hear|last fault"),
}


def forget_the_third_phase(groups, homes, limits, phases, rows_of=weights.constraints_of):
    phases = phases and {name: on[:2] for name, on in phases.items()}
    return rows_of(groups, homes, limits, phases)


def add_without_weights(self, shares):
    return [shares[key] for key in self.weights if key in shares]


def move_all_kinds_at_once(self, setpoint, lower_to=Actuator.lower_to):
    if not isinstance(setpoint.share, Shares):
        return lower_to(self, setpoint)
    self.step_to = lambda goal: goal
    return self.raise_to(setpoint)


def cut_no_phase(self, total, rows, now, cut=Planner.cut):
    cut(self, total, {key: row for key, row in rows.items() if "/L" not in key}, now)


OVERLAP_MUTANTS = {
    "forgets a phase": ((weights, "constraints_of"), forget_the_third_phase, r"in g\d/L3"),
    "reserves without weights": ((Constraint, "terms"), add_without_weights, r"in w\d|last fault"),
    "raises a kind before it has lowered another": (
        (Actuator, "lower_to"),
        move_all_kinds_at_once,
        "overshoot",
    ),
    "does not trim for a phase's cut": ((Planner, "cut"), cut_no_phase, r"too late.* in g\d/L"),
}


def keep_the_last_draw(self, name, now, of=Draws.of):
    last = vars(self).setdefault("last", {})
    for key, each in self._agents.items():
        last[key] = each.draw = last.get(key) if each.draw is None else each.draw
        each.heard = each.known_at = now
    return of(self, name, now)


def take_the_share_for_a_missing_draw(self, record, agent, now, counted=Draws._counted):
    return (record.share or 0.0) if agent.draw is None else counted(self, record, agent, now)


def take_the_draws_off_twice(self, record, agent, now, counted=Draws._counted):
    return 2 * counted(self, record, agent, now)


def never_make_way(self, own, narrow=Turns.narrow):
    own = narrow(self, own)
    return own._replace(turn=own.turn._replace(rotate=0.0, left=0.0))


def forget_the_draw(self, source, excess, set_excess=Actuator.set_excess):
    set_excess(self, source, None if source in ("uptake", "draw") else excess)


def overlook_silence(self, source, excess, set_excess=Actuator.set_excess):
    set_excess(self, source, None if source == "silence" else excess)


def stay_on(self, own, narrow=Turns.narrow):
    own = narrow(self, own)
    return own._replace(can_stop=False) if self._now < self._stay_end else own


def wait_for_nobody(self, record, is_gone=membership.Membership._is_gone):
    return is_gone(self, record) or (record.beat is None and not self.scenario.guests)


NEVER = property(lambda _: -math.inf)
SITE_MUTANTS = {
    "rises before those in its way have lowered": (
        (lots, "free_to_rise"),
        lambda lots, limits, shares: [
            share > a.held for a, share in zip(lots, shares, strict=True)
        ],
        "overshoot|overload",
    ),
    "frees room by a stale draw": ((Draws, "of"), keep_the_last_draw, "overload"),
    "frees room by a missing draw": (
        (Draws, "_counted"),
        take_the_share_for_a_missing_draw,
        "overload",
    ),
    "takes the draws off a reading twice": (
        (Draws, "_counted"),
        take_the_draws_off_twice,
        "overload",
    ),
    "ignores includes_agents": (
        (NetMeter, "_on_reading"),
        Meter._on_reading,
        "room for more|to rest|negotiating",
    ),
    "ignores rotate": ((Turns, "narrow"), never_make_way, "no turn"),
    "does not wait for a draw": ((Actuator, "set_excess"), forget_the_draw, "overload"),
    "lets min_on beat a limit": ((Turns, "narrow"), stay_on, "overload|overshoot|too late"),
    "starts with a node unheard": (
        (membership.Membership, "_is_gone"),
        wait_for_nobody,
        "overload|overshoot",
    ),
    "ignores min_on": ((Turns, "_stay_end"), NEVER, "least time"),
    "ignores min_off": ((Turns, "_rest_end"), NEVER, "least time"),
    "ignores its ramp": ((Climb, "after"), lambda *_: math.inf, "rose from"),
    "takes every car for plugged in": ((Wants, "read"), lambda *_: True, "it can use 0"),
    "names no silent device": ((Actuator, "set_excess"), overlook_silence, "are silent"),
    "drops its meter's bound at a restart": ((Meters, "inherit"), nothing, "restart has moved"),
    "ignores a reload": ((Assembly, "_reassemble"), nothing, "the members are|overload"),
}

ALL = MUTANTS | EQUIPMENT_MUTANTS | REPLICA_MUTANTS | FLEET_MUTANTS | OVERLAP_MUTANTS | SITE_MUTANTS


def charger(name):
    return agent(name, device={"topic": name, "repeat": 2, "actual": {"topic": f"{name}-is"}})


# Few of the scenarios that are made up let this one show.
SCENARIOS = {
    "lets a doubt hold up every raise": Scenario(total=12, grace=10, agents=[*map(charger, "ab")]),
    "does not trim for a phase's cut": Scenario(
        total=99,
        groups=[{"id": "g0", "max": 30}],
        agents=[
            {"id": name, "max": 16, "group": "g0", "phases": PHASES, "cost": {"kind": "fair"}}
            for name in "abc"
        ],
    ),
}

# A storm that catches each. When storms change their course, the search below finds new ones.
SEEDS = {
    "rises before those in its way have lowered": 0,
    "raises early": 0,
    "raises early, as if forced": 0,
    "does not wait for its device": 3,
    "raises ahead of its topic": 0,
    "ignores its max": 19,
    "keeps its share when lost": 56,
    "takes the broker's word for its share": 95,
    "counts a stuck device as lowered": 27,
    "claims to be stuck": 0,
    "never gives up on a device": 18,
    "trusts an echo on a broker that splits": 56,
    "replans before a lease has ended": 56,
    "reserves nothing for the missing": 18,
    "ignores its group's max": 4,
    "reserves nothing in a group": 17,
    "ignores the resolution": 4,
    "settles on the root's word": 0,
    "forgets its changes": 10,
    "takes a retained request twice": 1,
    "ignores a retained request": 21,
    "drops the total on any edit": 10,
    "lets no feed expire": 360,
    "raises at once after a stale spell": 852,
    "needs no reading of a lowering": 4,
    "counts a stuck device below its reading": 14,
    "overlooks an overdraw": 47,
    "commands its device when ousted": 80,
    "relies on a save that failed": 1490,
    "makes a cut wait for the disk": 2412,
    "rises to a new min by itself": 36,
    "takes a share for its fallback": 397,
    "does not trim for a group's cut": 2891,
    "lets a doubt hold up every raise": 101,
    "believes what an old server has retained": 0,
    "drops no late copy": 0,
    "takes each copy of a request": 0,
    "does not wait out its promise": 54,
    "acts without a majority": 4,
    "gives a share away early": 25,
    "confirms what it has not kept": 1,
    "minds no difference of scenarios": 49,
    "counts a gift twice": 0,
    "gives before it has lowered": 0,
    "takes a gift of an old epoch": 43,
    "raises while an agent is suspect": 8,
    "opens an epoch before all have lowered": 98,
    "calls no roll": 7,
    "sends against a link": 0,
    "forgets a phase": 1,
    "reserves without weights": 2,
    "raises a kind before it has lowered another": 0,
    "does not trim for a phase's cut": 39,
    "frees room by a stale draw": 44,
    "frees room by a missing draw": 44,
    "takes the draws off a reading twice": 0,
    "ignores includes_agents": 0,
    "ignores rotate": 65,
    "does not wait for a draw": 6,
    "lets min_on beat a limit": 11,
    "ignores min_off": 11,
    "ignores min_on": 149,
    "drops its meter's bound at a restart": 25,
    "ignores a reload": 7,
    "names no silent device": 3,
    "starts with a node unheard": 6,
    "ignores its ramp": 1,
    "takes every car for plugged in": 6,
}


def catch(name, seeds, monkeypatch):
    place, fault, finding = ALL[name]
    monkeypatch.setattr(*place, fault)
    equipped = name in EQUIPMENT_MUTANTS | SITE_MUTANTS or name == "does not wait out its promise"
    with pytest.raises(Violation, match=finding) as caught:
        for seed in seeds:
            run_storm(
                seed,
                SCENARIOS.get(name),
                redundant=name in REPLICA_MUTANTS,
                equipped=equipped,
                fleet=name in FLEET_MUTANTS,
                overlap=name in OVERLAP_MUTANTS,
                site=name in SITE_MUTANTS,
            )
    print(name, "->", caught.value)


@pytest.mark.parametrize("name", ALL)
def test_a_known_storm_catches_a_product_that(name, monkeypatch):
    catch(name, [SEEDS[name]], monkeypatch)


@pytest.mark.soak
@pytest.mark.timeout(7200)
@pytest.mark.parametrize("name", ALL)
def test_a_search_catches_a_product_that(name, monkeypatch):
    """`make soak PYTEST_ARGS="-k a_search_catches -rP"` prints the seeds."""
    catch(name, range(400 if name in REPLICA_MUTANTS else 20_000), monkeypatch)


def test_the_checker_catches_a_pass_from_an_unfinished_hand_over(monkeypatch):
    """Few storms raise the total at just this moment, so this one is laid out by hand."""

    def raise_the_total_while_a_slow_device_makes_room():
        cluster = settled(equals(3, 29, grace=20, topology="path"))
        cluster.clock.run(25)  # the checker excuses a start until a revision settles `grace` later
        cluster.send("total/set", "30")
        cluster.clock.run(1)
        slow = cluster.agents["a3"]
        slow.device_seconds, slow.device_is_steady = 8, True
        cluster.send("agent/a3/set", '{"cost": {"kind": "polynomial", "c2": 9}}')
        cluster.clock.run(0.1)
        cluster.send("total/set", "31")
        return cluster.after(30)

    assert raise_the_total_while_a_slow_device_makes_room().allocated == pytest.approx(31)
    monkeypatch.setattr(RoundManager, "_can_resume", resume_before_the_verdict)
    with pytest.raises(Violation, match="overshoot"):
        raise_the_total_while_a_slow_device_makes_room()


def test_the_checker_imports_nothing_of_the_parts_that_it_judges():
    judged = ("apportion_node", ".control.", ".optimum", ".constraints")
    for name in [
        "calm",
        "checker",
        "deadlines",
        "edits",
        "excuses",
        "ledger",
        "overlap_judge",
        "rows",
        "settings",
        "site/final_check",
        "site/judge",
        "subjects",
    ]:
        tree = ast.parse((Path(simulator.__file__).parent / f"{name}.py").read_bytes())
        modules = [node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        assert not [m for m in modules if any(part in m for part in judged)]


def test_the_checker_catches_a_robot_that_passes_only_its_own_capacity(monkeypatch):
    kind = {"max": 10, "cost": {"kind": "polynomial", "c2": 1}}
    robot = {"id": "r", "max": 10, "kinds": {"haul": kind, "scan": kind}}
    scenario = Scenario(totals={"haul": 99, "scan": 99}, total_is="ceiling", agents=[robot])

    def make_hauling_dear():
        cluster = settled(scenario)
        cluster.send(
            "agent/r/set", '{"kinds": {"haul": {"cost": {"kind": "polynomial", "c2": 4}}}}'
        )
        cluster.after(1)
        return cluster.shares["r"]

    assert make_hauling_dear() == pytest.approx({"haul": 2, "scan": 8})
    monkeypatch.setattr(Actuator, "lower_to", move_all_kinds_at_once)
    with pytest.raises(Violation, match="in the capacity of r"):
        make_hauling_dear()
