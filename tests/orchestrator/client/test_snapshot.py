"""The snapshot of a simulated cluster, and what a recording and the views make of it."""

from dataclasses import replace

import pytest

from apportion.protocol import machine as m
from apportion_orchestrator.client.incidents import incidents
from apportion_orchestrator.client.watcher import Watcher
from apportion_orchestrator.control.cleaner import TopicCleaner
from apportion_orchestrator.recording.reader import MAX_FORMER, read_recording
from apportion_orchestrator.views.dashboard import timeline
from apportion_orchestrator.views.dashboard.metrics import metrics_of
from apportion_orchestrator.views.text import format_result
from tests.simulated import agent, equals, objects_in
from tests.watched import Watched


@pytest.fixture
def watched():
    return Watched(equals(4, 24, unit="kW", topology="path"))


def test_a_late_watcher_tells_how_things_stand_and_then_only_that_it_lives(watched):
    kinds = [line.type for line in watched.first]
    assert kinds == ["header", "state", "event", "links", "negotiation"]
    assert watched.first[1].agents["a1"].share == 6
    assert [line.type for line in watched.after(11)] == ["alive", "alive"]


def test_a_watcher_publishes_nothing(watched):
    watcher = Watcher("x", traces=True)
    received = [m.Received(sent.topic, sent.payload) for sent in watched.cluster.messages]
    happenings = [m.Connected(), *received, m.Tick(), m.Disconnected(), m.Leave()]
    assert [effect for event in happenings for effect in watcher.handle(event, 0)] == [m.Stop()]
    assert watcher.will is None
    assert watcher.curves == watched.watcher.curves


def test_the_log_of_a_day(watched):
    cluster = watched.cluster
    cluster.send("total/set", "36")
    assert watched.told(1) == [
        "the total changed from 24 to 36 kW",
        "revision 2 settled at a cost of 324",
    ]
    cluster.send("agent/a1/set", '{"max": 3}')
    assert watched.told(1)[0] == "the limits of a1 are now 0 to 3 kW"
    cluster.agents["a2"].crash()
    assert watched.told(6) == [
        "no word from a2",
        "lost a2",
        "repaired the graph with a1 – a3",
        "revision 4 is 1 kW short of the total",
    ]
    assert watched.screen()[1:3] == ["SHORT, revision 4: 1 kW short of the total", "MISSING: a2"]
    cluster.agents["a2"].start()
    assert watched.told(4) == ["a2 joined", "revision 5 settled at a cost of 372"]
    cluster.orchestrator_host.crash()
    assert watched.told(1) == ["the orchestrator is down"]
    assert watched.screen()[2].startswith("ORCHESTRATOR DOWN")
    cluster.orchestrator_host.start()
    assert "the orchestrator is up" in watched.told(4)


def test_curves_stand_until_newer_ones_are_complete():
    watched = Watched(equals(4, 24, replicator={}))
    old = watched.watcher.curves
    watched.cluster.send("total/set", "40")
    assert watched.cluster.clock.run(5, until=lambda: watched.watcher.curves is not old)
    new = watched.watcher.curves
    assert (old.final_shares, new.final_shares) == ([6] * 4, [10] * 4)

    watched.cluster.agents["a4"].post(m.Leave())
    assert watched.cluster.clock.run(5, until=lambda: watched.watcher.curves is not new)
    assert watched.watcher.curves.names == ["a1", "a2", "a3"]
    assert sum(watched.watcher.curves.final_shares) == pytest.approx(40)


def test_a_bad_trace_is_dropped(watched):
    old = watched.watcher.curves
    watched.cluster.send("agent/a1/trace", '{"steps": "many"}')
    assert watched.after(1) == []
    assert watched.watcher.curves is old
    assert watched.watcher.out.dropped.total() == 1


def test_a_broker_that_forgets_everything_is_a_gap(watched):
    watched.cluster.broker.stop()
    assert [line.type for line in watched.after(1)] == ["stale"]
    assert watched.screen()[1].startswith("STALE since")
    assert watched.watcher.curves.revision == 1
    watched.cluster.broker.start({})
    watched.after(8)
    assert watched.screen()[1].startswith("SETTLED")
    assert watched.watcher.curves.revision == watched.cluster.result().revision


def test_a_connection_that_hangs_is_stale_data_and_no_fault_of_the_cluster(watched):
    watched.host.isolate()
    assert [line.type for line in watched.after(4)] == ["stale"]
    assert "nothing arrives" in watched.screen()[1]
    watched.host.cable.open()
    assert [(line.type, line.state) for line in watched.after(1)] == [("state", "settled")]


def hang(watched):
    watched.host.isolate()


def crash_every_part(watched):
    for host in (watched.cluster.orchestrator_host, *watched.cluster.agents.values()):
        host.crash()


@pytest.mark.parametrize("fault", [hang, crash_every_part])
def test_all_views_call_the_data_stale_at_the_same_look(watched, fault):
    fault(watched)
    verdicts, recorded = set(), False
    for _ in range(20):
        recorded |= any(line.type == "stale" for line in watched.after(0.2))
        on_screen = watched.screen()[1].startswith("STALE")
        on_page = watched.page_state.health.level == "stale"
        in_metrics = 'apportion_stale{cluster="default"} 1' in metrics_of(watched.snapshot)
        verdicts.add((recorded, on_screen, on_page, in_metrics))
    assert verdicts == {(False,) * 4, (True,) * 4}


def thousand(watched):
    result = watched.snapshot.result
    one = result.agents["a1"]
    return replace(result, agents={f"g{k}": one._replace(share=k / 100) for k in range(1000)})


def test_events_about_many_agents_are_summarised(watched):
    before = thousand(watched)
    agents = {name: agent._replace(max=20) for name, agent in list(before.agents.items())[:600]}
    after = replace(before, agents=agents, missing=list(before.agents)[600:])
    assert [(event.kind, event.text) for event in incidents(before, after)] == [
        ("loss", "lost g600, g601, g602, g603 and 396 more"),
        ("limits", "the limits of g0, g1, g2, g3 and 596 more changed"),
    ]


def test_a_thousand_agents_are_shown_by_trouble_and_then_by_share(watched):
    watched.snapshot.result = replace(thousand(watched), missing=["gone"], silent=["g7"])
    screen = watched.screen()
    head = next(k for k, text in enumerate(screen) if text.startswith("agent"))
    assert [text.split()[0] for text in screen[head + 1 :][:3]] == ["gone", "g7", "g999"]
    assert any(text.endswith("of 1,001: 999 free, 1 silent, 1 missing") for text in screen)


@pytest.mark.parametrize("crowded", [False, True])
def test_the_screen_fits_any_window(watched, crowded):
    if crowded:
        watched.snapshot.result = thousand(watched)
    for columns in (1, 20, 40, 80, 200):
        for lines in (1, 2, 5, 6, 7, 8, 12, 24, 60):
            screen = watched.screen(columns, lines)
            assert len(screen) == lines
            assert max(map(len, screen)) <= columns


def test_every_view_names_a_stuck_device_until_it_follows(watched):
    device = watched.cluster.agents["a2"]
    device.device_works = False
    watched.cluster.send("total/set", "12")
    lines = watched.after(5)
    assert [line for line in lines if line.type == "state"][-1].stuck == ["a2"]
    assert "the device of a2 is stuck" in [line.text for line in lines if line.type == "event"]
    assert "STUCK: a2: the device does not follow, and counts as fixed" in watched.screen()
    assert "a2: the device does not follow" in format_result(watched.snapshot.result)
    assert watched.page_state.health.headline == "1 device is stuck"
    assert watched.page_state.to_dict([], None)["parts"]["agents"][1][:3] == ("a2", "stuck", 6)
    assert 'apportion_agent_stuck{cluster="default",agent="a2"} 1' in metrics_of(watched.snapshot)
    device.device_works = True
    assert "the device of a2 follows again" in watched.told(5)
    assert watched.page_state.health.headline == "All is well"


def test_every_view_says_why_a_node_is_kept_out(watched):
    watched.cluster.add("x").start()
    lines, why = watched.after(2), "x: the scenario has no agent with this id"
    assert list([line for line in lines if line.type == "state"][-1].kept_out) == ["x"]
    (told,) = [line for line in lines if line.type == "event" and line.kind == "kept_out"]
    screen, details = " ".join(watched.screen()), watched.page_state.health.details[0]
    for text in (told.text, screen, details, format_result(watched.snapshot.result)):
        assert why in text
    assert watched.page_state.to_dict([], None)["parts"]["agents"][-1][:2] == ("x", "kept-out")
    assert 'apportion_kept_out_agents{cluster="default"} 1' in metrics_of(watched.snapshot)


@pytest.mark.slow
def test_views_stay_flat_over_a_thousand_visits_that_nobody_clears(tmp_path, monkeypatch):
    monkeypatch.setattr(TopicCleaner, "sweep", lambda *_: None)  # as the first release
    monkeypatch.setattr(timeline, "RANGES", (60, 120))  # so that the past fills as soon as the logs
    watched, sizes = Watched(equals(2, 12, replicator={"rounds": 0})), []
    cluster, path = watched.cluster, tmp_path / "visits.jsonl"
    with path.open("w") as file:
        file.writelines(line.encode() for line in watched.first)
        for number in range(1, 1001):
            guest = cluster.add(f"g{number:04}", agent(f"g{number:04}"))
            guest.start()
            lines = watched.after(0.2)
            guest.post(m.Leave())
            file.writelines(line.encode() for line in (*lines, *watched.after(0.2)))
            if number in (400, 1000):  # by the first, the history and the logs are full
                file.writelines(line.encode() for line in watched.after(3))
                sizes.append(objects_in([watched.page_state, watched.writer]))
    assert sizes[1] <= sizes[0] + 50
    parts = watched.page_state.to_dict([], None, 60)["parts"]
    assert parts["graph"]["names"] == parts["history"]["names"] == ["a1", "a2"]
    assert [row[0] for row in parts["agents"]] == ["a1", "a2"]

    recording = read_recording(path)
    assert recording.pruned and len(recording.names) <= 3 + MAX_FORMER
    for moment in recording.moments:
        assert len(moment.shares) <= len(recording.names)
        assert moment.shares[recording.names["a2"]] in (4, 6)
    visit = [moment.shares[recording.names["g1000"] :] for moment in recording.moments]
    assert [4] in map(list, visit)
