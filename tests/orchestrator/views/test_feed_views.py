"""What a watcher, and the views that it feeds, say of a meter."""

import pytest

from apportion_orchestrator.client.watcher import Watcher
from apportion_orchestrator.recording.reader import read_recording
from apportion_orchestrator.simulator.hosts import Host
from apportion_orchestrator.views.dashboard.metrics import metrics_of
from apportion_orchestrator.views.text import format_result
from tests.metered import read, site
from tests.watched import Watched


@pytest.fixture
def watched():
    return Watched(site(expires=10))


def metrics(watched):
    lines = metrics_of(watched.snapshot).splitlines()
    return {x.split("{")[0]: float(x.split()[-1]) for x in lines if x.startswith("apportion_feed")}


def test_all_views_show_the_age_as_it_grows_and_say_when_the_feed_is_stale(watched):
    assert "FEED STALE: no reading yet, so the scenario's total is in force" in watched.screen()
    assert metrics(watched) == {"apportion_feed_stale": 1}
    read(watched.cluster, 30)
    assert watched.told(3.4)[:2] == [
        "the total follows the meter",
        "the total changed from 0 to 30 A",
    ]
    assert "feed: last reading 3 s ago" in watched.screen()
    assert "last reading 3.4 s ago" in format_result(watched.watcher.result())
    assert metrics(watched) == {"apportion_feed_stale": 0, "apportion_feed_age_seconds": 3}
    read(watched.cluster, "unavailable")
    assert watched.told(9)[0].startswith("the feed is stale: no reading for 10 s")
    assert "'unavailable' is not a number" in " ".join(watched.screen())
    assert metrics(watched) == {"apportion_feed_stale": 1, "apportion_feed_age_seconds": 12}


def test_a_late_watcher_does_not_take_the_age_in_a_retained_status(watched):
    cluster = watched.cluster
    read(cluster, 30, wait=3)
    late = Watcher(cluster.incarnation())
    Host("late", cluster.clock, cluster.broker, cluster.rng).boot(late)
    assert cluster.clock.run(1, until=lambda: late.informed)
    assert late.status.feed.age < 1
    assert 3 <= late.result().to_dict()["feed"]["age"] <= 3.4


def test_the_feed_is_stale_while_the_orchestrator_is_down(watched):
    read(watched.cluster, 30)
    watched.after(1)
    watched.cluster.orchestrator_host.crash()
    assert watched.told(0.4) == [
        "the orchestrator is down",
        "the feed is stale: nobody reads the meter while the orchestrator is down",
    ]
    assert metrics(watched) == {"apportion_feed_stale": 1}


def test_a_moving_total_does_not_push_the_rest_out_of_the_log(watched):
    read(watched.cluster, 30)
    watched.after(1)
    states = []
    for total in (31, 32, 29, 28):
        read(watched.cluster, total)
        states += watched.after(1)
    assert [(line.type, line.total) for line in states] == [("state", t) for t in (31, 32, 29, 28)]
    read(watched.cluster, -1)
    assert any("over the total" in text for text in watched.told(1))
    read(watched.cluster, 28)
    assert any("settled" in text for text in watched.told(1))


def test_a_recording_gains_no_line_as_a_reading_ages_and_reads_back(watched, tmp_path):
    read(watched.cluster, 30)
    lines = watched.after(30)
    feeds = [dict(line.feed) for line in lines if line.type == "state"]
    assert feeds[0] == {"age": 0, "stale": False}
    assert feeds[-1] == {"age": 10, "stale": True}
    assert len(feeds) <= 4
    path = tmp_path / "day.jsonl"
    path.write_text("".join(line.encode() for line in [*watched.first, *lines]))
    assert read_recording(path).cluster == "default"
