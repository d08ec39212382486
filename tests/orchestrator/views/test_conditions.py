"""All views show one list of conditions."""

from dataclasses import replace

from apportion_orchestrator.client import conditions
from apportion_orchestrator.client.conditions import Condition
from apportion_orchestrator.views.text import format_result
from tests.simulated import equals
from tests.watched import Watched


def test_a_condition_that_no_view_knows_is_shown_by_all_and_logged_once(monkeypatch):
    def overheated(result):
        if result.total > 20:
            text, headline = "a2: it needs air", "1 device is too hot"
            yield Condition("too_hot", "error", "too hot", text, headline, who=["a2"])

    watched = Watched(equals(2, 12))
    monkeypatch.setattr(conditions, "_kept_out", overheated)
    monkeypatch.setattr(Condition, "urgency", 0)
    lines = []
    for total in ("22", "24"):
        watched.cluster.send("total/set", total)
        lines += watched.after(1)
    told = [line.text for line in lines if line.type == "event" and line.kind == "too_hot"]
    assert told == ["too hot: a2: it needs air"]
    assert "too hot a2: it needs air" in " ".join(format_result(watched.snapshot.result).split())
    screen = watched.screen()
    assert "TOO HOT: a2: it needs air" in screen
    assert any(text.startswith("a2") and "TOO HOT" in text for text in screen)
    health = watched.page_state.health
    assert health == ("warning", "1 device is too hot", ["Too hot: a2: it needs air."])
    assert watched.page_state.to_dict([], None)["parts"]["agents"][1][:3] == ("a2", "too-hot", 12)


def test_an_agent_with_two_conditions_is_marked_by_the_one_that_says_more():
    result = replace(
        Watched(equals(2, 12)).snapshot.result,
        stuck=["a1", "a2"],
        silent=["a1"],
        missing=["b", "c"],
        kept_out={"b": "it is too old"},
    )
    marks = conditions.by_agent(conditions.conditions(result))
    kinds = {name: each.kind for name, each in marks.items()}
    assert kinds == {"a1": "silent", "a2": "stuck", "b": "kept_out", "c": "missing"}
