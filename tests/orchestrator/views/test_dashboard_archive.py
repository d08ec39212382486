"""The history outlasts a restart, and a file that cannot be used stays as it is."""

import contextlib
import json
import sqlite3
from types import SimpleNamespace

import pytest

from apportion import solve
from apportion_broker import Broker
from apportion_orchestrator.views.dashboard import archive as module
from apportion_orchestrator.views.dashboard.archive import Archive
from apportion_orchestrator.views.dashboard.page_state import PageState
from apportion_orchestrator.views.dashboard.timeline import RANGES
from tests.browser import serve
from tests.live import LiveCluster, equal_agents, scenario
from tests.simulated import equals

START, DAY, WEEK = 1.8e9, RANGES[2], RANGES[3]
RESULTS = [solve(equals(2, total)) for total in (10, 14, 12)]


class Kept:
    """A page and its archive, fed without a cluster."""

    def __init__(self, path):
        unused = dict.fromkeys(("staleness", "result", "roster", "curves", "on_loss", "seen"))
        self.snapshot = SimpleNamespace(
            **unused, cluster="c", news=[], members=["a1", "a2"], confirmed=2, traces=True
        )
        self.page, self.archive = PageState(self.snapshot, "1", "broker"), Archive(path)
        if past := self.archive.open():
            self.page.restore(past)

    def look(self, *times):
        for time in times:
            self.snapshot.time, self.snapshot.result = time, RESULTS[int(time) % 3]
            self.page.refresh(time)
        self.archive.save(self.page.past())

    def charts(self, span):
        parts = self.page.to_dict([], None, span)["parts"]
        return parts["history"], parts["trend"]


@pytest.fixture
def opened(tmp_path):
    with contextlib.ExitStack() as stack:

        def open_one():
            kept = Kept(tmp_path / "h.sqlite")
            stack.callback(kept.archive.close)
            return kept

        yield open_one


def test_a_restart_shows_what_a_page_that_was_blind_meanwhile_would(opened):
    first = opened()
    for day in range(9):
        first.look(*(START + day * DAY + k * 2003 + s for k in range(20) for s in (0, 1)))
    first.page._note("loss", "lost a3")
    first.look(START + 9 * DAY, START + 9 * DAY + 1)
    first.archive.close()
    second = opened()
    assert sum(map(len, second.page.past().slots.values())) < 500
    for each in (first, second):
        each.look(START + 9 * DAY + 100)
    for span in RANGES:
        for old, new in zip(first.charts(span), second.charts(span), strict=True):
            assert new == old
    history, _ = second.charts(WEEK)
    assert START + 1.9 * DAY < history["start"] < START + 2.1 * DAY
    assert second.page.to_dict([], None)["parts"]["log"][0][1:] == ("loss", "lost a3")


def test_a_clock_that_starts_in_the_past_and_catches_up_loses_nothing(opened):
    first = opened()
    first.look(START, START + 1)
    first.archive.close()
    second = opened()
    second.look(30, 31, START + 60)
    history, _ = second.charts(WEEK)
    assert (history["start"], history["times"][-1]) == (START, START + 60)


@pytest.mark.slow
def test_a_dashboard_that_is_started_again_shows_the_shares_from_before(tmp_path):
    with Broker() as broker, LiveCluster(broker, tmp_path) as cluster:
        first = serve(cluster, "--state", "kept")
        cluster.launch(scenario(10, equal_agents("a", "b"), grace=20), ["a", "b"])
        first.measures(agent_share={"a": 5, "b": 5})
        assert first.part.stop() == 0
        cluster.recorder.publish("total/set", "14")
        cluster.settles(a=7, b=7)
        second = serve(cluster, "--state", "kept")
        second.measures(agent_share={"a": 7, "b": 7})
        state = json.loads(second.ask(f"/page/state?range={WEEK}").text)
        line = state["parts"]["history"]["lines"][0]
        assert (5 in line, None in line, line[-1], state["unkept"]) == (True, True, 7, None)


def run(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        database.execute(statement)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_bytes(b"words " * 999), "it is damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "it is damaged"),
        (lambda path: run(path, "UPDATE slots SET data = x'00'"), "it is damaged"),
        (lambda path: run(path, "PRAGMA application_id = 7"), "or no history"),
        (lambda path: run(path, "PRAGMA user_version = 2"), "it is of version 2"),
    ],
)
def test_a_file_that_cannot_be_read_is_named_and_left_alone(opened, spoil, cause):
    first = opened()
    first.look(START)
    first.archive.close()
    spoil(path := first.archive.path)
    before, second = path.read_bytes(), opened()
    second.look(START + 5)
    assert str(path) in second.archive.trouble and cause in second.archive.trouble
    assert path.read_bytes() == before


def test_a_second_dashboard_keeps_out(opened, monkeypatch):
    monkeypatch.setattr(module, "LOCK_SECONDS", 0)
    first, second = opened(), opened()
    second.look(START)
    first.look(START)
    assert "it is locked" in second.archive.trouble and first.archive.trouble is None


def test_a_full_file_keeps_what_it_has(opened, monkeypatch, caplog):
    monkeypatch.setattr(module, "MAX_BYTES", 6 * 4096)
    first = opened()
    first.look(START)
    first.look(*(START + k for k in range(1, 200)))
    first.look(START + 201)
    assert caplog.text.count("is full") == 1 and first.archive.path.stat().st_size <= 6 * 4096
    first.archive.close()
    assert opened().page.past().looked_at == pytest.approx(START, abs=0.5, rel=0)
