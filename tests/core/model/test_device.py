"""An agent's `device`: what a file may say, and the commands that it makes."""

import json

import pytest
import yaml

from apportion import InputError, Scenario, load, solve
from apportion.files.writers import scenario_yaml
from apportion.model.device import Device, share_text
from apportion.protocol.wire import abilities


def read(tmp_path, *devices, rest=""):
    agents = "".join(
        f"  - {{id: a{k}, max: 16, cost: {{kind: fair}}, device: {device}}}\n"
        for k, device in enumerate(devices)
    )
    (tmp_path / "site.yaml").write_text(f"total: 10\n{rest}agents:\n{agents}")
    return load(tmp_path / "site.yaml")


@pytest.mark.parametrize(
    ("share", "text"),
    [
        (6.0, "6"),
        (-0.0, "0"),
        (-2.5, "-2.5"),
        (1e-7, "0.0000001"),
        (-1e-17, "0"),
        (0.1 + 0.2, "0.3"),
        (5.999999999999999, "6"),
        (40 / 3, "13.333333333"),
        (123456789.1, "123456789.1"),
        (1e15, "1000000000000000"),
    ],
)
def test_a_share_as_text(share, text):
    assert share_text(share) == text


def test_commands():
    assert Device(topic="a").command(6.0, 1, 0) == b"6"
    assert Device(topic="a", template="${share}A for $$1").command(6.5, 1, 0) == b"6.5A for $1"
    assert json.loads(Device(topic="a", template='{"é": $share}').command(-1, 1, 0)) == {"é": -1}


def test_commands_carry_a_count_and_the_time():
    device = Device(
        topic="a",
        template="$share $count ${time}",
        off={"topic": "a", "payload": "$FS ${count}x $time $$ $counter"},
    )
    assert device.command(6, 41, 1e9 + 0.25) == b"6 41 2001-09-09T01:46:40.250Z"
    assert device.off.command(42, 0) == b"$FS 42x 1970-01-01T00:00:00.000Z $$ $counter"


def test_on_and_off_stay_text(tmp_path):
    switches = "off: {topic: s, payload: OFF}, on: {topic: s, payload: true}"
    actual = 'actual: {topic: d, key: ["", 1.8, on], scale: 1000, offset: -1}'
    scenario = read(tmp_path, f"{{topic: c, {switches}, {actual}}}")
    device = scenario.agents[0].device
    assert (device.off.command(1, 0), device.on.command(2, 0)) == (b"OFF", b"true")
    assert (device.actual.key, device.topics) == (("", "1.8", "on"), ["c", "s"])
    assert Device.model_validate_json(device.model_dump_json(), strict=True) == device
    assert Scenario.model_validate(yaml.safe_load(scenario_yaml(scenario))) == scenario


def test_relays_of_one_gateway_share_its_topic(tmp_path):
    devices = (f"{{topic: c/{k}, off: {{topic: rpc, payload: stop {k}}}}}" for k in (1, 2))
    assert [a.device.off.payload for a in read(tmp_path, *devices).agents] == ["stop 1", "stop 2"]


@pytest.mark.parametrize("text", ["off: {topic: s, payload: x}", "'on': {topic: s, payload: ON}"])
def test_what_yaml_1_1_has_made_a_boolean_is_not_guessed(text):
    with pytest.raises(ValueError, match="put those in quotes"):
        Device.model_validate(yaml.safe_load(f"{{topic: c, {text}}}"))


def test_devices_change_no_answer_and_are_written_back(tmp_path):
    scenario = read(
        tmp_path,
        """{topic: c/1, template: '{"amps": $share}', repeat: 10, actual: {topic: c, key: a}}""",
        "{topic: c/2, actual: {topic: c, key: b, tolerance: 0.5}}",
    )
    assert [agent.share for agent in solve(scenario).agents.values()] == [5, 5]
    (tmp_path / "again.yaml").write_text(scenario_yaml(scenario))
    assert load(tmp_path / "again.yaml") == scenario


def test_an_agent_without_one_says_nothing_of_it(tmp_path):
    assert "device" not in read(tmp_path, "null").model_dump_json()


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        (["c/1"], "'a0', device: expected keys with values, such as {topic:"),
        (["{repeat: 1}"], "device: 'topic' is missing"),
        (["{topic: c/+/set}"], "device.topic: 'c/+/set' has a wildcard"),
        (["{topic: apportion/default/total/set}"], "choose a topic outside it"),
        (["{topic: c, actual: {topic: 'c/#'}}"], "device.actual.topic: 'c/#' has a wildcard"),
        (["{topic: c, actual: d}"], "such as {topic: charger/1/state"),
        (["{topic: c, actual: {topic: c}}"], "each would confirm itself"),
        (["{topic: c, actual: {topic: d, tolerance: -1}}"], "tolerance: must be at least 0"),
        (["{topic: c, actual: {topic: d, key: a..b}}"], "no path into JSON"),
        (["{topic: c, actual: {topic: d, tolerence: 1}}"], "did you mean 'tolerance'"),
        (["{topic: c, tolerance: 1}"], "belongs in `actual`"),
        (["{topic: c, exec: reboot}"], "only on its node's command line"),
        (["{topic: c, retain: true}"], "never retained"),
        (["{topic: c, repeat: 0}"], "repeat: must be at least 0.05"),
        (["{topic: c, template: '{{ share }}'}"], "lacks $share"),
        (["{topic: c, template: $shareA}"], "'$shareA' is not known"),
        (["{topic: c, template: $share $}"], "stray $"),
        (["{topic: c, template: {amps: $share}}"], "put it in quotes"),
        (["""{topic: c, template: '{"amps": $share'}"""], "begins as JSON"),
        (['{topic: c, template: "$share\\0"}'], "cannot hold the character"),
        (["{topic: c}", "{topic: c}"], "'a1', device.topic: 'a0' has the topic 'c' too"),
        (["{topic: c, actual: {topic: d}}", "{topic: d}"], "has the commands of 'a1'"),
        (["{topic: c, actual: {topic: e}}", "{topic: d, actual: {topic: e}}"], "same reading"),
        (["{topic: meter}"], "is the topic of a meter"),
        (["{topic: c, actual: {topic: d, scale: 0}}"], "actual.scale: cannot be 0"),
        (["{topic: c, actual: {topic: d, key: []}}"], "actual.key: expected a key such as"),
        (["{topic: c, scale: 2}"], "belongs in `actual`"),
        (["""{topic: c, template: '{"a": $share, "t": $time}'}"""], "$time in double quotes"),
        (["{topic: c, template: $count}"], "lacks $share"),
        (["{topic: c, off: stop}"], "device.off: expected keys with values, such as {topic:"),
        (["{topic: c, off: {topic: s}}"], "device.off: 'payload' is missing"),
        (["{topic: c, on: {topic: s, payload: {a: 1}}}"], "on.payload: must be text"),
        (["{topic: c, on: {topic: s, payload: $share}}"], "cannot hold $share"),
        (["{topic: c, on: {topic: s, template: x}}"], "did you mean 'payload'"),
        (["{topic: c, false: {topic: s, payload: x}}"], "put those in quotes"),
        (["{topic: c, off: &s {topic: s, payload: x}, on: *s}"], "cannot be a toggle"),
        (["{topic: c, off: {topic: d, payload: 0}, actual: {topic: d}}"], "confirm itself"),
        (["{topic: c, off: {topic: meter, payload: 0}}"], "off.topic: is the topic of a meter"),
        (["{topic: c, on: {topic: d, payload: 1}}", "{topic: d}"], "has the commands of 'a1'"),
        (["{topic: c, off: &s {topic: s, payload: 0}}", "{topic: d, off: *s}"], "same message"),
        (
            ["{topic: c, off: {topic: s, payload: 0}}", "{topic: d, actual: {topic: s}}"],
            "'s' has the commands of 'a0'",
        ),
        (
            [
                "{topic: c, actual: {topic: e, key: a.b}}",
                "{topic: d, actual: {topic: e, key: [a, b]}}",
            ],
            "same reading",
        ),
    ],
)
def test_a_bad_device(tmp_path, devices, message):
    with pytest.raises(InputError) as caught:
        read(tmp_path, *devices, rest="feed: {topic: meter}\n")
    assert message in str(caught.value)
    assert "site.yaml" in str(caught.value)


@pytest.mark.parametrize(
    ("more", "kept"),
    [
        ("actual: {topic: d, offset: 1}", Device(topic="c")),
        ("off: {topic: d, payload: stop}", None),  # a 0 might lift its limit
    ],
)
def test_an_older_node_is_left_only_a_device_that_it_commands_rightly(tmp_path, more, kept):
    (entry,) = read(tmp_path, f"{{topic: c, {more}}}").agents
    assert abilities.readable(entry, [abilities.DEVICE]).device == kept
    assert abilities.readable(entry, abilities.ALL) == entry
