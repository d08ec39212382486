"""A site's meters and readings in a deployment."""

import pytest

from apportion.files.readers import read
from apportion.files.readers.source import Source
from apportion.files.readers.yaml_document import parse_yaml
from apportion.model.errors import InputError
from apportion.model.scenario import Scenario
from apportion_orchestrator.deploy import nats, parts
from apportion_orchestrator.deploy.access import granted
from apportion_orchestrator.deploy.deployment import Options, deploy
from apportion_orchestrator.deploy.programs import ExecCommands

METERS = ["meter/1", "meter/2", "meter/3"]


def site(meters=METERS, wants="$id/plug"):
    device = {"topic": "$id/set", "expires": 10, "draw": {"topic": "$id/amps", "key": "now"}}
    device["wants"] = {"topic": wants, "values": ["B", "C"]}
    meter = {"topics": meters, "includes_agents": True, "expires": 10, "stale_max": 6}
    times = {"min_on": 60, "min_off": 20, "rotate": 600, "ramp": 2}
    charger = {"min": 6, "max": 16, "can_stop": True, "cost": {"kind": "fair"}, "group": "main"}
    return Scenario.model_validate(
        {"total_is": "ceiling", "guests": False, "defaults": charger | times | {"device": device}}
        | {"groups": [{"id": "main", "max": 32, "meter": meter}]}
        | {"agents": [{"id": "c1", "phases": ["L1"]}]}
    )


def test_each_new_topic_joins_those_who_need_it():
    everyone = parts.all_of(site(), {"c1": "c1"}, ExecCommands(), nats=False)
    rules = {part.role: granted("x", part, replicated=False) for part in everyone}

    def who(*topics):
        return {role: may[topic] for role, may in rules.items() for topic in topics if topic in may}

    for topic in METERS:
        assert who(topic) == {"meter": "write", "orchestrator": "read"}
    for topic in ("c1/amps", "c1/plug"):
        assert who(topic) == {"device": "write", "agent": "read"}
    for leaf in ("set", "reply"):
        assert who(f"apportion/x/scenario/{leaf}") == {"orchestrator": "readwrite"}
    draws = who("apportion/x/agent/c1/draw", "apportion/x/agent/+/draw")
    assert draws == {"agent": "write", "orchestrator": "readwrite", "observer": "read"}


def test_the_deployed_files_keep_every_key(tmp_path):
    scenario = site()
    deploy(scenario, tmp_path / "out", Options())
    found, _ = read(
        Source(str(tmp_path / "out/orchestrator/scenario.yaml")), total=None, topology=None
    )
    [listed], [agent] = found.agents, scenario.agents
    assert (found.guests, found.groups, found.lease) == (False, scenario.groups, "orchestrator")
    assert listed.model_dump().items() <= agent.model_dump().items()
    assert (listed.device, listed.rotate) == (agent.device, 600)
    own = parse_yaml((tmp_path / "out/agents/c1/agent.yaml").read_text())
    assert type(agent).model_validate(own).model_dump() == agent.model_dump()


@pytest.mark.parametrize(
    ("keys", "place"),
    [({"meters": ["m/1", "m.2", "m/3"]}, "meter: topic 2"), ({"wants": "a b"}, "wants: topic")],
)
def test_a_topic_that_nats_cannot_carry_is_refused(keys, place):
    with pytest.raises(InputError, match=place):
        nats.check_topics(site(**keys))
