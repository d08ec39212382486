"""What a listener can learn of a cost, and what `traces: false` keeps from it."""

import json

import pytest

from apportion import Agent, Scenario
from apportion.protocol.machine import Publish
from apportion.protocol.wire import abilities
from apportion_node.round.tracer import Tracer
from apportion_orchestrator.cli import main
from apportion_orchestrator.client.watcher import Watcher
from apportion_orchestrator.control import orchestrator
from apportion_orchestrator.simulator.hosts import Host
from apportion_orchestrator.simulator.ledger import Violation
from apportion_orchestrator.simulator.replicated import ReplicatedCluster
from apportion_orchestrator.simulator.storm import run_storm
from tests.simulated import Observed, equals, settled, with_own_costs

COSTS = {"a": (0.37, 4.2, 11.0), "b": (0.21, 6.5, 3.0)}
QUIET_SEED = 1  # a storm that ends without traces


def secretive(**settings):
    """Each node brings its own cost, so no seat has it."""
    agents = [
        Agent(id=name, min=1, max=20, cost={"kind": "polynomial", "c2": c2, "c1": c1, "c0": c0})
        for name, (c2, c1, c0) in COSTS.items()
    ]
    cluster = with_own_costs(Scenario(total=20, agents=agents, **settings), 0, None)
    cluster.after(2)
    return cluster


def line_through(first, second):
    """(c2, c1) from two shares with their marginal costs."""
    (w, price), (other, its_price) = first, second
    slope = (its_price - price) / (other - w)
    return slope / 2, price - slope * w


def retained_traces(cluster):
    return sorted(topic for topic in cluster.broker.retained if topic.endswith("/trace"))


@pytest.mark.parametrize("name", COSTS)
def test_a_retained_trace_gives_all_coefficients_away(name):
    trace = json.loads(secretive().broker.retained[f"agent/{name}/trace"])
    (_, w, fitness, cost), (share, last_fitness, _) = trace["steps"][0], trace["final"]
    c2, c1 = line_through((w, -fitness), (share, -last_fitness))
    assert (c2, c1, cost - c2 * w**2 - c1 * w) == pytest.approx(COSTS[name])


def test_one_table_message_of_a_leaf_gives_its_marginal_cost_away_even_without_traces():
    cluster = secretive(traces=False)
    [(leaf, table)] = [
        (name, sent["body"])
        for name in COSTS
        for sent in cluster.sent(f"link/{name}/")
        if sent.get("body", {}).get("step") == "table"
    ]
    ends = [(table["base"] + load, price) for price, load, _ in table["rows"]]
    assert line_through(*ends) == pytest.approx(COSTS[leaf][:2])


def test_so_do_two_reports_with_different_shares():
    cluster = secretive(traces=False)
    cluster.send("total/set", "25")
    cluster.after(1)
    done = [(r["share"], r["marginal"]) for r in cluster.sent("agent/a/report") if r["done"]]
    assert line_through(done[0], done[-1]) == pytest.approx(COSTS["a"][:2])


def test_without_traces_none_is_published_and_the_shares_are_the_same():
    cluster = secretive(traces=False, replicator={"rounds": 5})
    assert cluster.shares == secretive(replicator={"rounds": 5}).shares
    assert [m for m in cluster.messages if m.topic.endswith("/trace")] == []


def test_a_reload_clears_every_trace_and_the_curves_and_another_brings_them_back():
    cluster, watcher = settled(equals(3, 30)), Watcher("w", traces=True)
    Host("observer", cluster.clock, cluster.broker, cluster.rng).boot(watcher)
    cluster.after(3)
    cluster.agents["a3"].crash()
    cluster.broker.publish(Publish("agent/gone/trace", b"unreadable", retain=True))
    assert len(retained_traces(cluster)) == 4 and watcher.curves is not None
    cluster.reload(equals(3, 30, traces=False))
    cluster.after(10)
    assert (retained_traces(cluster), watcher.curves) == ([], None)
    cluster.reload(equals(3, 30))
    cluster.after(10)
    assert watcher.curves.names == ["a1", "a2"]


def test_a_trace_that_is_due_when_they_are_switched_off_is_never_sent():
    cluster = settled(equals(3, 30))
    cluster.reload(equals(3, 30, traces=False))
    cluster.after(5)
    assert [m for m in cluster.messages if m.topic.endswith("/trace")] == []


def test_three_orchestrators_clear_old_traces_too():
    cluster = ReplicatedCluster(equals(2, 20, traces=False, orchestrators=3, grace=5))
    cluster.broker.publish(Publish("agent/a1/trace", b"{}", retain=True))
    assert retained_traces(cluster)
    cluster.start()
    assert cluster.settle(60).state == "settled"
    assert retained_traces(cluster) == []


def test_a_node_that_would_publish_them_is_kept_out(monkeypatch):
    monkeypatch.setattr(abilities, "ALL", tuple(set(abilities.ALL) - {abilities.QUIET}))
    cluster = Observed(equals(2, 20, traces=False))
    cluster.start()
    cluster.clock.run(10)
    assert "too old for `traces: false`" in cluster.orchestrator.status.kept_out["a1"]


@pytest.mark.parametrize("command", ["run", "simulate"])
def test_a_plot_is_refused_before_anything_runs(tmp_path, capsys, command):
    (path := tmp_path / "s.json").write_text(equals(2, 20, traces=False).model_dump_json())
    assert main([command, str(path), "--plot", str(tmp_path / "p.png")]) == 2
    assert "the scenario says `traces: false`" in capsys.readouterr().err


def test_a_storm_catches_a_trace_that_is_left(monkeypatch):
    monkeypatch.setattr(orchestrator, "clear_trace", lambda *_: None)
    with pytest.raises(Violation, match="is still retained"):
        run_storm(QUIET_SEED)


def test_a_storm_catches_a_trace_that_is_published(monkeypatch):
    def schedule(self, finished, now):
        self.deadline, self._finished = now, finished

    monkeypatch.setattr(Tracer, "schedule", schedule)
    with pytest.raises(Violation, match="is published under"):
        run_storm(QUIET_SEED)
