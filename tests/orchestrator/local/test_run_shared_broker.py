"""`apportion run --broker`: what it sends, and how it treats the broker's other users."""

import contextlib
import json
import os
import signal
import socket

import pytest

from tests.broker.clients import PATIENCE_S, retain
from tests.cases import EXAMPLES
from tests.live import wait_for
from tests.orchestrator.local.test_run import assert_optimal
from tests.runs import ENDLESS, SMALL, Run, Subscriber, retained, variant

SIX = EXAMPLES / "paper-quadratic-6.yaml"


@contextlib.contextmanager
def endless_run(folder, broker, source=SMALL):
    path = variant(folder, source, replicator=ENDLESS)
    with Run(folder, path, "--broker", broker.url) as run:
        await_negotiation(broker)
        yield run


def await_negotiation(broker):
    with Subscriber(broker) as subscriber:
        subscriber.await_negotiation()


def real_numbers(value, name=None):
    """The names under which a JSON document holds floats, at any depth."""
    if isinstance(value, dict):
        return set().union(*(real_numbers(item, key) for key, item in value.items()))
    if isinstance(value, list):
        return set().union(*(real_numbers(item, name) for item in value))
    return {name} if isinstance(value, float) else set()


def test_links_join_neighbours_only_and_carry_two_kinds(tmp_path, any_broker):
    path = variant(tmp_path, SIX, topology="ring", replicator={"rounds": 10})
    with Subscriber(any_broker) as subscriber:
        with Run(tmp_path, path, "--json", "--broker", any_broker.url) as run:
            result = run.result()
        subscriber.catch_up()
    links = subscriber.links()
    assert_optimal(result, path)

    ring = [(f"a{k + 1}", f"a{(k + 1) % 6 + 1}") for k in range(6)]
    assert {topic for topic, _ in links} == {
        f"apportion/default/link/{one}/{other}"
        for edge in ring
        for one, other in (edge, edge[::-1])
    }
    messages = [json.loads(payload) for _, payload in links]
    assert {message["type"] for message in messages} == {"replicator", "consensus"}
    assert real_numbers([m for m in messages if m["type"] == "replicator"]) == {"w", "f"}
    assert not any(b"quadratic" in payload for _, payload in links)
    # The three are equal, unless a busy machine made a node repeat itself after its report.
    assert len(set(links)) <= result["stats"]["messages"] <= len(links)


@pytest.mark.slow
def test_a_run_leaves_nothing_retained_and_keeps_what_is_not_its_own(tmp_path, any_broker):
    others = {"apportion/other/status": b"{}", "lights/hall": b"on"}
    retain(any_broker, others)
    with Run(tmp_path, SMALL, "--json", "--broker", any_broker.url) as run:
        assert_optimal(run.result(), SMALL)
    assert retained(any_broker) == others


@pytest.mark.slow
def test_a_second_run_needs_another_name_and_disturbs_nothing(tmp_path, any_broker):
    with endless_run(tmp_path, any_broker) as first:
        before = retained(any_broker)
        arguments = (SMALL, "--json", "--broker", any_broker.url)
        with (
            Run(tmp_path, *arguments) as twin,
            Run(tmp_path, *arguments, "--cluster", "other") as other,
        ):
            assert "choose another --cluster" in twin.complaint()
            assert_optimal(other.result(), SMALL)
        await_negotiation(any_broker)
        after = retained(any_broker)
        assert after.keys() == before.keys()
        assert after["apportion/default/plan"] == before["apportion/default/plan"]

        os.killpg(first.pid, signal.SIGINT)
        assert "interrupted by Ctrl-C" in first.complaint()
    assert retained(any_broker) == {}


@pytest.mark.slow
def test_of_two_runs_that_start_together_one_keeps_the_name(tmp_path, mosquitto):
    arguments = (variant(tmp_path, replicator=ENDLESS), "--broker", mosquitto.url)
    with Run(tmp_path, *arguments) as one, Run(tmp_path, *arguments) as other:
        wait_for(lambda: one.process.poll() is not None or other.process.poll() is not None)
        winner, loser = (one, other) if one.process.poll() is None else (other, one)
        assert "choose another --cluster" in loser.complaint()
        await_negotiation(mosquitto)
        winner.process.terminate()
        assert "interrupted by SIGTERM" in winner.complaint()
    assert retained(mosquitto) == {}


@pytest.mark.slow
def test_a_live_cluster_is_left_alone(tmp_path, mosquitto):
    broker = ("--broker", mosquitto.url)

    def holdings():
        found = retained(mosquitto)
        return {key: found[key] for key in found if key.endswith(("/plan", "/share", "/status"))}

    def settled():
        return (
            json.loads(holdings().get("apportion/default/status", "{}")).get("state") == "settled"
        )

    with (
        Run(tmp_path, SMALL, *broker, command="orchestrate") as orchestrator,
        Run(tmp_path, "a1", "a2", "a3", *broker, command="node") as nodes,
    ):
        wait_for(lambda: settled() and float(holdings()["apportion/default/agent/a1/share"]) > 0)
        before = holdings()
        with Run(tmp_path, SIX, *broker) as run:
            assert "a cluster named 'default' is running" in run.complaint()
        assert holdings() == before
        assert orchestrator.process.poll() is None
        assert nodes.process.poll() is None


@pytest.mark.slow
def test_what_a_killed_run_left_retained_misleads_nobody(tmp_path, any_broker):
    with endless_run(tmp_path, any_broker, SIX) as killed:
        killed.process.kill()
        killed.process.communicate(timeout=PATIENCE_S)  # the nodes hold its pipes until they end
    assert "apportion/default/plan" in retained(any_broker)
    with Run(tmp_path, SMALL, "--json", "--broker", any_broker.url) as run:
        result = run.result()
    assert_optimal(result, SMALL)
    assert result["missing"] == []
    assert retained(any_broker) == {}


@pytest.mark.slow
def test_the_loss_of_the_broker_ends_the_run(tmp_path, mosquitto):
    with endless_run(tmp_path, mosquitto) as run:
        mosquitto.kill()
        assert "lost the connection" in run.complaint()


@pytest.fixture
def port_holder():
    """A loopback socket that is bound, and refuses connections until it listens."""
    with socket.socket() as actuator:
        actuator.bind(("127.0.0.1", 0))
        actuator.settimeout(PATIENCE_S)
        yield actuator


def url_of(actuator):
    return f"mqtt://127.0.0.1:{actuator.getsockname()[1]}"


def test_a_closed_port_is_reported(tmp_path, port_holder):
    with Run(tmp_path, SMALL, "--broker", url_of(port_holder)) as run:
        assert f"cannot connect to {url_of(port_holder)}: nothing listens" in run.complaint()


@pytest.mark.slow
def test_a_silent_port_is_given_up_on_or_left_at_ctrl_c(tmp_path, port_holder):
    port_holder.listen()
    arguments = (SMALL, "--broker", url_of(port_holder))
    with Run(tmp_path, *arguments) as patient, port_holder.accept()[0]:
        with Run(tmp_path, *arguments) as impatient, port_holder.accept()[0]:
            os.killpg(impatient.pid, signal.SIGINT)
            assert "interrupted by Ctrl-C" in impatient.complaint()
        assert "no answer in 5 s" in patient.complaint()


def test_the_subscriber_sees_what_is_retained(any_broker):
    retain(any_broker, {"apportion/x/plan": b"1"})
    assert retained(any_broker) == {"apportion/x/plan": b"1"}
