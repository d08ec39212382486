import pytest

from apportion import InputError, load
from apportion.files.writers import scenario_json, scenario_yaml


def loaded(tmp_path, text, name="site.yaml"):
    (tmp_path / name).write_text(text)
    return load(tmp_path / name)


def site(feed, more=""):
    return f"total: 0\nfeed: {feed}\n{more}agents: [{{id: a}}]\n"


def test_a_topic_is_enough(tmp_path):
    scenario = loaded(tmp_path, site("{topic: site/meter}"))
    assert dict(scenario.feed) == {
        "topic": "site/meter",
        "key": None,
        "scale": 1,
        "offset": 0,
        "expires": None,
        "raise_after": 0,
        "includes_agents": False,
    }
    assert scenario.lease == "broker"


@pytest.mark.parametrize("more", ["", "lease: orchestrator\n"])
def test_a_feed_that_expires_implies_the_orchestrators_lease(tmp_path, more):
    assert loaded(tmp_path, site("{topic: m, expires: 30}", more)).lease == "orchestrator"


@pytest.mark.parametrize(("write", "name"), [(scenario_yaml, "b.yaml"), (scenario_json, "b.json")])
def test_a_feed_survives_being_written(tmp_path, write, name):
    feed = "{topic: 'a: b/{x}', key: '1.8.0', scale: -0.001, offset: 63, expires: 30}"
    scenario = loaded(tmp_path, site(feed))
    assert loaded(tmp_path, write(scenario), name) == scenario


@pytest.mark.parametrize(
    ("feed", "more", "message"),
    [
        ("site/meter", "", "feed: expected keys with values, such as {topic: site/meter"),
        ("{key: amps}", "", "feed: 'topic' is missing"),
        ("{topic: site/+}", "", "feed.topic: 'site/+' has a wildcard"),
        ("{topic: apportion/default/status}", "", "choose a topic outside it"),
        ("{topic: m, key: a..b}", "", "feed.key: 'a..b' is no path into JSON"),
        ("{topic: m, scale: 0}", "", "feed.scale: cannot be 0"),
        ("{topic: m, offset: .nan}", "", "feed.offset: must be a finite number"),
        ("{topic: m, expires: 0}", "", "feed.expires: must be above 0"),
        ("{topic: m, expires: 30s}", "", "feed.expires: expected a number, found '30s'"),
        ("{topic: m, raise_after: -1}", "", "feed.raise_after: must be at least 0"),
        ("{topic: m, raise_after: 1e9}", "", "feed.raise_after: must be at most 86400"),
        ("{topic: m, expire: 3}", "", "feed: unknown key 'expire'; did you mean 'expires'?"),
        ("{topic: m, timeout: 3}", "", "did you mean 'expires'?"),
        ("{topic: m, fallback: 3}", "", "the scenario's own `total` is in force"),
        ("{topic: m, expires: 3}", "lease: broker\n", "lease: a feed with `expires` needs"),
        ("{topic: m, expires: 3}", "on_loss: hold\n", "on_loss: a feed with `expires` needs"),
    ],
)
def test_a_wrong_feed_is_refused_with_its_place(tmp_path, feed, more, message):
    with pytest.raises(InputError) as caught:
        loaded(tmp_path, site(feed, more))
    assert message in str(caught.value)
    assert f"site.yaml, line {3 if more else 2}:" in str(caught.value)
