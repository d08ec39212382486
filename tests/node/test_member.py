"""The Python API, as a robot's program uses it, in a cluster of real processes."""

import asyncio
import logging
import subprocess
import sys
import threading
import time

import pytest

from apportion import Custom, Fair, Polynomial
from apportion_node import ClusterError, InputError, join
from tests.cases import EXAMPLES
from tests.live import PATIENCE_S, LiveCluster, agent, scenario, wait_for

SQUARE = Polynomial(c2=1)


@pytest.fixture
def cluster(mosquitto, tmp_path):
    """One agent, `a`, that has all of a total of 30."""
    with LiveCluster(mosquitto, tmp_path) as live:
        live.launch(scenario(30, [agent("a")], grace=10))
        live.settles(a=30)
        yield live


def robot(cluster, **options):
    return join("r", **{"max": 100, "cost": SQUARE, "broker": cluster.broker.url, **options})


def test_a_member_ramps_and_says_what_it_wants_and_draws(cluster):
    shares = []

    def slowly(share):
        time.sleep(0.1)  # time for `wait` to return too soon
        shares.append(share)

    with robot(cluster, ramp=10, on_share=slowly) as member:
        assert member.wait(PATIENCE_S) == pytest.approx(15)
        for wrong in ({"draw": "7"}, {"wants": "no"}):
            with pytest.raises(InputError, match="expected"):
                member.set(**wrong)
        member.set(draw=15, wants=False)
        wait_for(lambda: member.share == 0, lambda: "the device to be off")
        member.set(draw=0)
        assert member.wait(PATIENCE_S) == 0
        cluster.settles(a=30, r=0)
    assert shares[:4] == pytest.approx([0, 10, 15, 0])


def test_a_member_gets_shares_changes_itself_and_leaves_on_its_fallback(cluster):
    shares = []
    cluster.recorder.allowed = 31  # nothing is reserved for a guest before it is first heard
    with robot(cluster, fallback=1, on_share=shares.append) as member:
        assert member.wait(PATIENCE_S) == pytest.approx(15) == member.share
        cluster.recorder.allowed = 30
        member.set(max=6)
        assert member.wait(PATIENCE_S) == 6
        member.set(max=100, cost={"kind": "polynomial", "c2": 2})
        assert member.wait(PATIENCE_S) == pytest.approx(10)

        for wrong in ({"min": 101}, {"max": float("nan")}, {"cost": {"kind": "cubic"}}):
            with pytest.raises(InputError):
                member.set(**wrong)
        assert member.wait(PATIENCE_S) == pytest.approx(10)

        cluster.recorder.publish("agent/r/set", {"max": 8})
        cluster.settles(a=22, r=8)
        with pytest.raises(InputError, match=r"above max \(8\)"):
            member.set(min=9)

        twins_shares = []
        twin = robot(cluster, on_share=twins_shares.append)
        with pytest.raises(ClusterError, match="already running as r"), twin:
            twin.wait(PATIENCE_S)
        assert (twins_shares, member.wait(PATIENCE_S)) == ([], 8)

    assert shares == pytest.approx([1, 15, 6, 10, 8, 1])
    cluster.settles(a=29, r=1, missing=["r"])
    with pytest.raises(ClusterError, match="only inside its `with` block"):
        member.set(max=1)
    with pytest.raises(ClusterError, match="call `join` again"), member:
        pass


@pytest.mark.slow
def test_a_member_of_a_site_keeps_its_group_and_can_still_stop_after_changes(mosquitto, tmp_path):
    other = {"id": "a", "max": 100, "cost": {"kind": "fair"}}
    with LiveCluster(mosquitto, tmp_path) as cluster:
        cluster.launch(scenario(30, [other], groups=[{"id": "row", "max": 10}], grace=10))
        cluster.settles(a=30)
        with robot(cluster, min=6, cost=Fair(), can_stop=True, group="row") as member:
            assert member.wait(PATIENCE_S) == 10
            member.set(min=11)
            assert member.wait(PATIENCE_S) == 0
            member.set(min=7, cost=Fair(priority=1))
            assert member.wait(PATIENCE_S) == 10
            with pytest.raises(InputError, match="can_stop needs a min above 0"):
                member.set(min=0)


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [({"can_stop": True}, "needs a min above 0"), ({"group": ["L1", "L2"]}, "one group only")],
)
def test_join_refuses_what_no_site_can_hold(wrong, cause):
    with pytest.raises(InputError, match=cause):
        join("r", max=16, cost=Fair(), **wrong)


def test_a_cost_made_of_functions_is_negotiated_again_when_it_is_set_again(cluster):
    weight = 0.4
    cost = Custom(cost=lambda w: weight * w**3 / 3, derivative=lambda w: weight * w**2)
    with robot(cluster, cost=cost) as member:
        assert member.wait(PATIENCE_S) == pytest.approx(10, rel=1e-9)
        weight = 2
        member.set(cost=cost)
        assert member.wait(PATIENCE_S) == pytest.approx(5, rel=1e-9)
        cluster.settles(a=25, r=5)


def test_a_coroutine_gets_its_shares_on_its_own_loop(cluster):
    calls = []

    async def drive(share):
        await asyncio.sleep(0)
        calls.append((share, asyncio.get_running_loop()))

    async def program():
        async with asyncio.timeout(PATIENCE_S), robot(cluster, on_share=drive) as member:
            assert await member.wait_async() == pytest.approx(15)
            member.set(max=4)
            assert await member.wait_async() == 4
            with pytest.raises(RuntimeError, match="wait_async"):
                member.wait()
        return asyncio.get_running_loop()

    loop = asyncio.run(program())
    assert [share for share, _ in calls] == pytest.approx([0, 15, 4, 0])
    assert {used for _, used in calls} == {loop}


def test_nobody_raises_until_a_slow_lowering_has_returned(cluster):
    braking, stopped = threading.Event(), threading.Event()

    def drive(share):
        if share == pytest.approx(10):
            braking.set()
            stopped.wait(PATIENCE_S)

    with robot(cluster, on_share=drive) as member:
        cluster.settles(a=15, r=15)
        recorder = cluster.recorder
        member.set(cost=Polynomial(c2=2))
        assert braking.wait(PATIENCE_S)
        beats = len(recorder.payloads("agent/r/beat"))
        wait_for(lambda: len(recorder.payloads("agent/r/beat")) >= beats + 2, "beats to go on")
        assert recorder.shares == pytest.approx({"a": 15, "r": 15})
        assert recorder.json("status")["state"] == "negotiating"
        with pytest.raises(TimeoutError):
            member.wait(0)
        stopped.set()
        cluster.settles(a=20, r=10)


def test_a_lowering_that_fails_is_tried_again_and_logged_once(cluster, caplog):
    failures, others = [OSError("jammed"), SystemExit()], []

    def drive(share):
        if share == 5 and failures:
            others.append(cluster.recorder.shares["a"])
            raise failures.pop(0)

    with robot(cluster, on_share=drive) as member:
        cluster.settles(a=15, r=15)
        member.set(max=5)
        assert member.wait(PATIENCE_S) == 5
        cluster.settles(a=25, r=5)
    assert others == pytest.approx([15, 15])
    (error,) = [record for record in caplog.records if record.levelno >= logging.ERROR]
    assert "on_share(5) failed" in error.getMessage()


@pytest.mark.slow
def test_a_member_that_leaves_during_a_slow_call_still_ends_on_its_fallback(cluster):
    shares, rising = [], threading.Event()

    def drive(share):
        if share:
            rising.set()
            wait_for(lambda: "r" in cluster.recorder.json("status")["silent"], "the node to end")
        shares.append(share)

    with robot(cluster, on_share=drive):
        assert rising.wait(PATIENCE_S)
    assert shares == pytest.approx([0, 15, 0])


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"min": 5}, "above max"),
        ({"max": float("inf")}, "finite"),
        ({"id": ""}, "empty"),
        ({"cost": lambda w: w}, "cost"),
        ({"cost": Custom(cost=lambda w: -w * w, derivative=lambda w: -2 * w)}, "not convex"),
        ({"cost": Custom(cost=lambda w: 1 / w, derivative=abs)}, "ZeroDivisionError"),
        ({"cost": Custom(cost=abs, derivative=abs)}, "the derivative does not match"),
        ({"on_share": 3}, "on_share"),
        ({"broker": "http://127.0.0.1"}, "mqtt://"),
    ],
)
def test_join_refuses_bad_values_before_it_connects(wrong, words):
    with pytest.raises(InputError, match=words):
        join(**{"id": "r", "max": 1, "cost": SQUARE, **wrong})


def test_a_robot_loads_no_numerics_and_no_readers():
    program = (
        "import sys, apportion_node; from apportion import Custom;"
        "apportion_node.join('r', max=1, cost=Custom(cost=abs, derivative=lambda w: 1));"
        "print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert "apportion_node.node" in loaded
    assert not loaded & {"numpy", "yaml", "apportion.files.readers", "apportion_orchestrator"}


@pytest.mark.slow
def test_the_example_robot_carries_less_as_its_battery_falls(any_broker, tmp_path):
    with LiveCluster(any_broker, tmp_path) as cluster:
        cluster.start("orchestrate", EXAMPLES / "fleet.yaml")
        cluster.node("crane", "tug")
        cluster.settles(crane=60, tug=60)
        program = cluster.spawn("robot", sys.executable, EXAMPLES / "robot.py")
        assert program.wait() == 0
        loads = [line.split()[1] for line in program.log.splitlines() if "carrying" in line]
        assert loads == ["0.0", "36.5", "30.0", "20.0", "10.0", "0.0"]
        cluster.settles(crane=60, tug=60, robot=0)


def test_set_keeps_to_the_hard_max_and_switches_off_below_the_min(cluster):
    rated = {"min": 6, "max": 8, "hard_max": 10, "can_stop": True, "cost": Polynomial(c2=1)}
    with join("r", **rated, broker=cluster.broker.url) as member:
        assert member.wait(PATIENCE_S) == 8
        with pytest.raises(InputError, match="11 is above the hard_max of 10"):
            member.set(max=11)
        member.set(max=5)
        assert member.wait(PATIENCE_S) == 0
        member.set(max=10)
        assert member.wait(PATIENCE_S) == 10


def test_a_guest_has_the_links_that_it_names_and_knows_the_price(mosquitto, tmp_path):
    with LiveCluster(mosquitto, tmp_path) as cluster:
        cluster.launch(scenario(30, [agent("a"), agent("b Süd")], grace=3600), ["a", "b Süd"])
        cluster.settles(a=15)
        member = robot(cluster, hears=["a", "later"])
        assert (member.price, member.neighbours) == (None, [])
        with member:
            cluster.settles(a=10, r=10)
            wait_for(lambda: (member.price, member.neighbours) == (pytest.approx(20), ["a"]))
            member.set(hears={"b Süd"})
            wait_for(lambda: member.neighbours == ["b Süd"])
            wait_for(lambda: member.wait(PATIENCE_S) == pytest.approx(10))
            with pytest.raises(InputError, match="hears: expected a list"):
                member.set(hears="a")
            member.set(hears=[])
            cluster.reaches(state="settled", unreachable=["r"])
            cluster.holds(a=15, r=0)


@pytest.mark.slow
def test_members_trade_once_they_meet_and_one_whose_cost_raises_is_named(mosquitto, tmp_path):
    broken = threading.Event()

    def slope(share):
        if broken.is_set():
            raise OSError("the battery gauge is gone")
        return 4 * share

    trading = {"drives_shares": True, "exact_after": None}
    ids = [{"id": "r"}, {"id": "s"}]
    document = scenario(30, ids, topology={"reported": True}, replicator=trading, grace=3600)
    with LiveCluster(mosquitto, tmp_path) as cluster:
        cluster.orchestrate(document)
        r = robot(cluster, cost=Custom(cost=lambda w: 2 * w * w, derivative=slope), hears=[])
        s = join("s", max=100, cost=SQUARE, hears=["r"], broker=mosquitto.url)
        with r, s:
            assert (r.wait(PATIENCE_S), s.wait(PATIENCE_S)) == pytest.approx((15, 15))
            wait_for(lambda: [r.price, s.price] == pytest.approx([60, 30], rel=1e-3))
            r.set(hears=["s"])
            wait_for(lambda: [r.share, s.share] == pytest.approx([10, 20], rel=1e-3))
            wait_for(lambda: [r.price, s.price] == pytest.approx([40, 40], rel=1e-2))
            assert (r.neighbours, s.neighbours) == (["s"], ["r"])

            broken.set()
            cluster.recorder.publish("total/set", "15")
            errors = wait_for(lambda: cluster.recorder.json("status")["cost_errors"])
            assert "the battery gauge is gone" in errors["r"]
            wait_for(lambda: r.share + s.share == pytest.approx(15))
            broken.clear()
            cluster.reaches(state="trading", cost_errors={})
            wait_for(lambda: [r.share, s.share] == pytest.approx([5, 10], rel=1e-3))
