"""`defaults`, and the other keys of a site that runs from its file."""

import pytest
import yaml
from jsonschema import Draft202012Validator

from apportion import Agent, Fair, InputError, Scenario, load
from apportion.files.readers.schema import scenario_schema
from apportion.files.writers import scenario_yaml

SITE = """\
total_is: ceiling
guests: false
groups:
  - id: main
    max: 63
    meter: {topic: site/meter, keys: [l1, l2, l3], includes_agents: true, expires: 10}
defaults:
  min: 6
  can_stop: true
  min_on: 60
  group: main
  cost: {kind: fair}
  device:
    topic: site/$id/set
    draw: {topic: "site/${id}/state", key: amps}
    wants: {topic: site/$id/state, key: status, values: [B, C]}
agents:
  - {id: left, max: 16, phases: [L1]}
  - {id: right, max: 32, phases: [L2], min_on: 5, device: {repeat: 5, draw: {key: i}, wants: null}}
"""


@pytest.fixture
def read(tmp_path):
    def read(text, table=""):
        (tmp_path / "t.csv").write_text(table)
        (tmp_path / "s.yaml").write_text(text)
        return load(tmp_path / "s.yaml")

    return read


def test_an_agent_has_the_defaults_that_it_does_not_overrule(read):
    left, right = read(SITE).agents
    assert (left.min, left.min_on, right.min_on, right.group) == (6, 60, 5, "main")
    assert (left.device.topic, left.device.wants.values) == ("site/left/set", ("B", "C"))
    assert (left.device.repeat, right.device.repeat, right.device.wants) == (None, 5, None)
    assert (right.device.draw.topic, right.device.draw.key) == ("site/right/state", "i")
    assert read(SITE.replace("[L1]}", "[L1], device: null}")).agents[0].device is None
    assert read(SITE.replace("[L1]}", "[L1], can_stop: false}")).agents[0].min_on == 0


def test_it_is_written_whole_and_the_schema_takes_it(read):
    scenario, validator = read(SITE), Draft202012Validator(scenario_schema())
    assert scenario.lease == "orchestrator"
    assert read(scenario_yaml(scenario)) == scenario
    for text in (SITE, scenario_yaml(scenario)):
        assert list(validator.iter_errors(yaml.safe_load(text))) == []
    assert not validator.is_valid(yaml.safe_load(SITE.replace("min_on: 60", "minon: 60")))


def test_a_table_and_python_take_defaults_too(read):
    table = "id,max,kind,phases\nleft,16,fair,L1\n"
    assert read(SITE.partition("agents:\n")[0] + "agents: t.csv", table).agents == (
        read(SITE).agents[0],
    )
    agents = [Agent(id="a", max=9, cost=Fair()), Agent(id="b", min=0, max=9, cost=Fair())]
    assert [a.min for a in Scenario(total=5, defaults={"min": 2}, agents=agents).agents] == [2, 0]


def test_an_agent_that_is_only_named_stays_so(read):
    guest = read(SITE + "  - {id: visitor}\n").agents[-1]
    assert not isinstance(guest, Agent)
    assert (guest.device.topic, guest.min_on) == ("site/visitor/set", 60)


def test_without_defaults_a_topic_stays_as_typed(read):
    text = "total: 1\nagents: [{id: a, max: 1, cost: {kind: fair}, device: {topic: x/$id}}]"
    assert read(text).agents[0].device.topic == "x/$id"


def test_stale_max_may_stand_in_the_meter_or_beside_it(read):
    beside = read(SITE.replace("max: 63\n", "max: 63\n    stale_max: 12\n"))
    assert beside == read(SITE.replace("expires: 10", "expires: 10, stale_max: 12"))
    assert beside.groups[0].meter.stale_max == 12


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("min_on: 60", "minon: 60", 10, "defaults: unknown key 'minon'; did you mean 'min_on'"),
        ("min_on: 60", "min_on: 1 min", 10, "defaults.min_on: expected a number"),
        ("min_on: 5", "min_on: -5", 19, "agent 'right', min_on: must be at least 0"),
        ("min_on: 60", "id: x", 10, "each agent needs an id of its own"),
        ("  can_stop: true\n", "", 9, "min_on: means nothing without `can_stop: true`"),
        ("key: amps", "kye: amps", 15, "defaults.device.draw: unknown key 'kye'"),
        ("site/$id/set", "site/set", 14, "'left' has the topic 'site/set' too"),
        ("defaults:", "default:", 7, "did you mean 'defaults'"),
        ("guests: false", "rotate: 900", 2, "write it under `defaults`"),
        ("[l1, l2, l3]", "[l1, l2]", 6, "needs 3 items, for L1, L2 and L3, not 2"),
        ("[l1, l2, l3]", "[l1, l2, l2]", 6, "two phases have the same reading"),
        ("keys: [", "key: x, keys: [", 6, "give `key` or `keys`, not both"),
        ("topic: site/meter, ", "", 6, "'topic' is missing"),
        ("expires: 10", "timeout: 10", 6, "did you mean 'expires'"),
        ("guests: false", "lease: broker", 2, "a meter with `expires` needs the shares to fall"),
    ],
)
def test_a_mistake_is_told_with_its_line(read, old, new, line, cause):
    assert old in SITE
    with pytest.raises(InputError) as refusal:
        read(SITE.replace(old, new))
    assert f"s.yaml, line {line}: " in str(refusal.value)
    assert cause in str(refusal.value)
