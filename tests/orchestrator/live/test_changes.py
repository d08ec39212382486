"""Starting a cluster of real processes, and changing it while it runs."""

import contextlib
import itertools
import json
import shutil
import subprocess

import pytest

from tests.conftest import need
from tests.live import (
    PATIENCE_S,
    STEADY_GRACE_S,
    LiveCluster,
    Recorder,
    agent,
    equal_agents,
    scenario,
    shares_of,
    wait_for,
)

THREE = scenario(30, equal_agents("a", "b", "c"))
STEADY = {**THREE, "grace": STEADY_GRACE_S}


def test_the_recorder_notices_a_raise_that_comes_before_the_lowering(mosquitto):
    with contextlib.closing(Recorder(mosquitto.host, mosquitto.port)) as recorder:
        recorder.publish("plan", {"total": 30})
        for key, share in [("a", 15), ("b", 15), ("a", 10), ("b", 20), ("a", 15), ("b", 15)]:
            recorder.publish(f"agent/{key}/share", str(share))
        wait_for(lambda: len(recorder.messages) == 7)
    assert recorder.overshoots == [(30, {"a": 15, "b": 20})]


@pytest.mark.slow
def test_parts_start_in_any_order_and_say_why_they_wait(any_broker, tmp_path):
    with LiveCluster(any_broker, tmp_path) as cluster:
        any_broker.stop()
        early = cluster.node("a")
        early.says("nothing listens there (is the broker running?); trying again")
        any_broker.start()
        early.says("waiting for the orchestrator's plan")
        cluster.orchestrate(THREE).says("waiting to hear from b, c")

        cluster.settles(a=30, missing=["b", "c"])
        result = cluster.status()
        assert (result["missing"], shares_of(result)) == (["b", "c"], {"a": 30})

        cluster.node("b", "c")
        cluster.settles(a=10, b=10, c=10)
        result = cluster.status("--wait", PATIENCE_S)
        assert shares_of(result) == pytest.approx({"a": 10, "b": 10, "c": 10})
        assert (result["cost"], result["price"]) == pytest.approx((300, 20))
        assert result["orchestrator"] == "up"
        early.says("a: is a member, with a share of 30")


def test_mosquitto_clients_alone_drive_and_read_a_cluster(any_broker, tmp_path):
    need(shutil.which("mosquitto_pub") and shutil.which("mosquitto_sub"), "mosquitto-clients")

    def client(program, topic, *flags):
        address = ["-h", any_broker.host, "-p", str(any_broker.port)]
        command = [program, *address, "-t", f"apportion/default/{topic}", *flags]
        return subprocess.check_output(command, text=True, timeout=PATIENCE_S)

    with LiveCluster(any_broker, tmp_path) as cluster:
        cluster.launch(STEADY, "abc")
        cluster.settles(a=10, b=10, c=10)
        client("mosquitto_pub", "total/set", "-m", "60")
        cluster.settles(a=20, b=20, c=20)
        client("mosquitto_pub", "agent/a/set", "-m", '{"max": 4}')
        cluster.settles(a=4, b=28, c=28)

        assert float(client("mosquitto_sub", "agent/b/share", "-C", "1")) == pytest.approx(28)
        status = json.loads(client("mosquitto_sub", "status", "-C", "1"))
        assert (status["state"], status["total"], status["missing"]) == ("settled", 60, [])
        assert (status["allocated"], status["price"]) == pytest.approx((60, 56))


@pytest.mark.slow
def test_set_changes_the_total_limits_and_costs_and_a_burst_ends_on_the_last(any_broker, tmp_path):
    with LiveCluster(any_broker, tmp_path) as cluster:
        cluster.launch(STEADY, "a", "bc")
        cluster.settles(a=10, b=10, c=10)

        assert cluster.run("set", "total", 45).stdout == "The total is now 45.\n"
        assert shares_of(cluster.status("--wait", PATIENCE_S))["a"] == pytest.approx(15)

        assert cluster.run("set", "agent", "a", "max=5").returncode == 0
        tightened = len(cluster.recorder.messages)
        result = cluster.status("--wait", PATIENCE_S)
        assert shares_of(result) == pytest.approx({"a": 5, "b": 20, "c": 20})
        assert result["agents"]["a"]["limit"] == "max"

        assert cluster.run("set", "agent", "b", "cost={kind: polynomial, c2: 3}").returncode == 0
        cluster.settles(a=5, b=10, c=30)

        recorder, start = cluster.recorder, len(cluster.recorder.messages)
        totals = (20 + step * 37 % 60 for step in itertools.count())

        def shares_move_under_a_stream():
            for total in itertools.islice(totals, 23):
                recorder.publish("total/set", str(total))
            return len(recorder.history("c", start)) >= 5

        wait_for(shares_move_under_a_stream)
        recorder.publish("total/set", "85")
        cluster.settles(a=5, b=20, c=60)
        assert all(share <= 5 for share in recorder.history("a", tightened))


@pytest.mark.slow
def test_a_refused_change_is_reported_and_changes_nothing(mosquitto, tmp_path):
    with LiveCluster(mosquitto, tmp_path) as cluster:
        cluster.launch(STEADY, "abc")
        before = cluster.settles(a=10, b=10, c=10)
        recorder, start = cluster.recorder, len(cluster.recorder.messages)

        for change, status, words in [
            ("agent a min=200", 2, "refused the change: min (200) is above max (100)"),
            ("agent a speed=1", 2, "speed"),
            ("total nan", 2, "finite"),
            ("agent nobody max=1 --timeout 0.5", 1, "has not been seen"),
        ]:
            done = cluster.run("set", *change.split())
            assert (done.returncode, done.stdout) == (status, "")
            assert words in done.stderr

        recorder.publish("total/set", "plenty")
        assert "not a number" in wait_for(lambda: recorder.json("total/reply"))["error"]
        recorder.publish("agent/b/set", {"max": 1, "cost": {"kind": "polynomial", "c2": -1}})
        assert "not convex" in wait_for(lambda: recorder.json("agent/b/reply"))["error"]

        assert cluster.status("--wait", PATIENCE_S)["revision"] == before["revision"]
        assert [recorder.history(key, start) for key in "abc"] == [[], [], []]


@pytest.mark.slow
def test_a_guest_joins_late_keeps_its_cost_to_itself_and_leaves_at_once(any_broker, tmp_path):
    """The grace is far beyond the test's patience, so only an orderly leave can pass."""
    cost = {"kind": "polynomial", "c2": 0.7310529, "c1": 3.1415926, "c0": 27.182818}
    with LiveCluster(any_broker, tmp_path) as cluster:
        cluster.launch(scenario(30, equal_agents("a", "b"), grace=600), "ab")
        cluster.settles(a=15, b=15)

        own = cluster.write("own.json", {"id": "Kessel Süd", "min": 1, "max": 6, "cost": cost})
        guest = cluster.start("node", "--agent", own)
        cluster.settles(a=12, b=12)
        assert shares_of(cluster.status())["Kessel Süd"] == 6

        assert guest.stop() == 0
        cluster.settles(a=15, b=15)
        assert sum(cluster.recorder.shares.values()) == pytest.approx(30)
        traffic = b"\n".join(message.payload for message in cluster.recorder.messages)
        assert "Kessel Süd".encode() in traffic
        assert [n for n in (b"0.7310529", b"3.1415926", b"27.182818") if n in traffic] == []

        assert cluster.nodes["a"].stop() == 0
        cluster.reaches(state="waiting", missing=["a", "b"], allocated=0)


@pytest.mark.slow
def test_three_chargers_share_35_and_fall_short_when_one_is_lost(any_broker, tmp_path):
    with LiveCluster(any_broker, tmp_path) as cluster:
        cluster.launch(scenario(35, equal_agents("a", "b", "c", low=6, high=16)), "ab")
        assert cluster.reaches(state="short", missing=["c"])["shortfall"] == pytest.approx(3)
        cluster.node("c")
        cluster.settles(a=35 / 3, b=35 / 3, c=35 / 3)

        cluster.nodes["c"].kill()
        cluster.reaches(state="short", missing=["c"], allocated=32, shortfall=3)
        shown = cluster.run("status", "--wait", 0.1)
        assert shown.returncode == 1
        assert "3 (the limits allow no more)" in shown.stdout

        cluster.node("c")
        assert cluster.settles(a=35 / 3, b=35 / 3, c=35 / 3)["shortfall"] == 0


@pytest.mark.slow
def test_a_twin_stops_with_one_error_and_the_first_goes_on(any_broker, tmp_path):
    with LiveCluster(any_broker, tmp_path) as cluster:
        cluster.launch(scenario(30, [agent("a"), agent("b")], grace=10), "ab")
        before = cluster.settles(a=15, b=15)
        start = len(cluster.recorder.messages)

        for command, error in [
            (("node", "a"), "another node is already running as a"),
            (("orchestrate", "scenario.json", "--total", 5), "another orchestrator is already"),
        ]:
            twin = cluster.run(*command)
            assert twin.returncode == 1
            assert twin.stderr.count(error) == 1

        assert cluster.status("--wait", PATIENCE_S)["revision"] == before["revision"]
        assert cluster.recorder.history("a", start) == []
        cluster.recorder.publish("total/set", "40")
        cluster.settles(a=20, b=20)


@pytest.mark.slow
def test_commands_say_when_there_is_no_cluster_or_no_broker(mosquitto, tmp_path):
    with LiveCluster(mosquitto, tmp_path) as cluster:
        done = cluster.run("status", "--cluster", "yard")
        assert (done.returncode, done.stdout) == (1, "")
        assert "knows of no cluster named 'yard'" in done.stderr

        mosquitto.stop()
        for command in ("status", "status --wait 0.2", "set total 1"):
            done = cluster.run(*command.split())
            assert (done.returncode, done.stdout) == (1, "")
            assert f"apportion: cannot connect to {mosquitto.url}" in done.stderr


@pytest.mark.slow
def test_a_group_is_set_and_shown_from_the_command_line(mosquitto, tmp_path):
    agents = [*equal_agents("a", "b", low=6, group="Row 1"), agent("c")]
    document = scenario(30, agents, groups=[{"id": "Row 1", "max": 16}], grace=20)
    with LiveCluster(mosquitto, tmp_path) as cluster:
        cluster.launch(document, ["a", "b", "c"])
        cluster.settles(a=8, b=8, c=14)
        done = cluster.run("set", "group", "Row 1", "max=10")
        assert (done.returncode, done.stdout) == (0, "The group Row 1 has taken the new max.\n")
        cluster.reaches(state="short")
        assert cluster.status()["agents"]["a"]["bound_by"] == "Row 1"
        shown = cluster.run("status").stdout
        assert "over, revision" in shown and "group Row 1 is 2 over its max" in shown
        for words, cause in (
            (("Row 2", "max=1"), "no group is called 'Row 2'"),
            (("Row 1", "min=11"), "above max"),
            (("Row 1", "cost=1"), "give min, max or both"),
        ):
            done = cluster.run("set", "group", *words)
            assert done.returncode == 2 and cause in done.stderr, done.stderr
