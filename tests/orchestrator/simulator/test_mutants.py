"""The product is broken on purpose, in one way at a time, and the storms must notice."""

import ast
from pathlib import Path

import pytest

from apportion.model.steps import Steps
from apportion.optimum.curves.ladder import Ladder
from apportion.protocol.inbox import Inbox
from apportion.protocol.state_store import StateStore
from apportion.protocol.wire.control import Plan
from apportion_node.device.actuator import Actuator
from apportion_node.envelope import Pin, Reason
from apportion_node.lease import NodeLease
from apportion_node.node import Node
from apportion_node.round.manager import RoundManager
from apportion_node.setpoint import Cause, Setpoint
from apportion_orchestrator import simulator
from apportion_orchestrator.control import membership
from apportion_orchestrator.control.live_changes import LiveChanges
from apportion_orchestrator.control.monitor import Monitor
from apportion_orchestrator.control.planner import Planner
from apportion_orchestrator.control.replication import replica
from apportion_orchestrator.control.replication.election import Election
from apportion_orchestrator.control.replication.memory import ReplicatedMemory
from apportion_orchestrator.control.replication.takeover import Takeover
from apportion_orchestrator.simulator.ledger import Violation
from apportion_orchestrator.simulator.storm import run_storm
from tests.simulated import equals, settled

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
    return plan.shortcuts and alike and current.handover.answer is not None


def keep_the_share(self, lack, now):
    self._plans.forget()
    self.rounds.abandon()


def drop_the_total_on_any_edit(self, recall=LiveChanges.recall):
    recall(self)
    if self.store.latest.digest != self._digest:
        self._total = self._scenario.total


def claim_to_be_stuck(self):
    return Pin(self.bound + 1, STUCK) if self.applied is not None else None


def need_no_grants(self, presence, init=NodeLease.__init__):
    init(self, presence)
    self.follow = self.take = nothing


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


REPLICA_MUTANTS = {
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


# A storm that catches each. When storms change their course, the search below finds new ones.
SEEDS = {
    "raises early": 0,
    "raises early, as if forced": 0,
    "does not wait for its device": 7,
    "raises ahead of its topic": 0,
    "ignores its max": 19,
    "keeps its share when lost": 12,
    "takes the broker's word for its share": 95,
    "counts a stuck device as lowered": 27,
    "claims to be stuck": 0,
    "never gives up on a device": 14,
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
    "acts without a majority": 4,
    "gives a share away early": 10,
    "confirms what it has not kept": 3,
    "minds no difference of scenarios": 35,
}


def catch(name, seeds, monkeypatch):
    place, fault, finding = (MUTANTS | REPLICA_MUTANTS)[name]
    monkeypatch.setattr(*place, fault)
    with pytest.raises(Violation, match=finding) as caught:
        for seed in seeds:
            run_storm(seed, redundant=name in REPLICA_MUTANTS)
    print(name, "->", caught.value)


@pytest.mark.parametrize("name", MUTANTS | REPLICA_MUTANTS)
def test_a_known_storm_catches_a_product_that(name, monkeypatch):
    catch(name, [SEEDS[name]], monkeypatch)


@pytest.mark.soak
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("name", MUTANTS | REPLICA_MUTANTS)
def test_a_search_catches_a_product_that(name, monkeypatch):
    """`make soak PYTEST_ARGS="-k a_search_catches -rP"` prints the seeds."""
    catch(name, range(400 if name in REPLICA_MUTANTS else 1000), monkeypatch)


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
    for name in ("checker", "excuses", "ledger", "settings", "subjects"):
        tree = ast.parse((Path(simulator.__file__).parent / f"{name}.py").read_bytes())
        modules = [node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        assert not [m for m in modules if m.startswith("apportion_node") or ".control." in m]
