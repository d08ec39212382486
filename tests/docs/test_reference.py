"""The reference is what `make docs` writes, and leaves nothing out."""

import dataclasses
import inspect
import re

import pytest

import apportion
import apportion_node
import apportion_orchestrator
from apportion.files.readers.descriptions import descriptions_of, own_descriptions
from apportion.files.readers.limits import MAX_FILE_BYTES
from apportion.model import groups, kinds, overlap, scenario, topology
from apportion.model.result import FeedResult, RedundancyResult, ReplicatorResult, Result, Stats
from apportion.protocol.wire import catalogue, codec, topics
from apportion_orchestrator.simulator.storm import Storm
from docs import generate

KEYED_BY_NAME = ("agents", "groups", "limits")


def page(name):
    return (generate.DOCS / "reference" / f"{name}.md").read_text(encoding="utf-8")


def quoted_in(name):
    """The words that a page sets as code."""
    return {
        word for code in re.findall(r"`(.+?)`", page(name)) for word in re.findall(r"\w+", code)
    }


def test_the_generated_files_are_current():
    stale = [
        path.name
        for path, text in generate.generated().items()
        if path.read_text(encoding="utf-8") != text
    ]
    assert stale == [], "run: make docs"


def test_every_key_is_described():
    models = {"Scenario": generate.SCHEMA, **generate.SCHEMA["$defs"]}
    bare = [
        f"{name}.{key}"
        for name, model in models.items()
        for key, value in model["properties"].items()
        if not value.get("description") and "const" not in value
    ]
    assert bare == [], "write a string below the field"


def test_every_model_of_a_scenario_has_its_table():
    shown = re.findall(r"\w+", " ".join(re.findall(r"<!--keys:(.*)-->", page("scenario"))))
    for name in {"Scenario", *generate.SCHEMA["$defs"]} - {"AgentFile"} - {*shown}:
        model = generate.MODELS[name]
        assert "kind" in model.model_fields or not own_descriptions(model), name
    assert generate.MODELS["AgentFile"].model_fields.keys() <= quoted_in("files")


def test_the_stated_sizes_are_those_of_the_code():
    stated = [
        f"{MAX_FILE_BYTES // 2**20} MiB, {scenario.MAX_AGENTS:,} agents",
        f"{codec.MAX_MEMBERS:,} agents and {codec.MAX_LINKS:,} links",
        f"links | {topology.MAX_ONE_WAY_AGENTS} agents",
        f"{groups.MAX_GROUPS:,}, nested {groups.MAX_NESTING} deep",
        f"{overlap.MAX_OVERLAPPING_AGENTS:,} agents, {kinds.MAX_KINDS} kinds",
        f"{overlap.MAX_WEIGHTS:,} weights, and {overlap.MAX_OVERLAPPING_ROWS} limits",
    ]
    assert [text for text in stated if text not in page("limits")] == []


def test_the_grace_of_three_orchestrators_is_as_stated():
    (row,) = re.findall(r"^\| `grace` \| (\d+) \|(.*)", page("scenario"), re.MULTILINE)
    stated = re.findall(r"(\d+) with three", row[1]) or row
    assert apportion.Scenario(total=1, agents=[], orchestrators=3).grace == float(stated[0])


def parsers(parser):
    yield parser
    for command in generate.subcommands(parser).values():
        yield from parsers(command)


@pytest.mark.parametrize("command", generate.COMMANDS)
def test_every_flag_is_described(command):
    actions = [action for each in parsers(generate.COMMANDS[command]) for action in each._actions]
    assert [a.dest for a in actions if not a.help and not isinstance(a.choices, dict)] == []


def test_every_public_name_is_on_the_page():
    names = {*apportion.__all__, *apportion_node.__all__, *apportion_orchestrator.__all__}
    names |= {name for name in vars(apportion_node.Member) if not name.startswith("_")}
    names |= {field.name for field in dataclasses.fields(apportion_orchestrator.Simulation)}
    for function in (apportion.load, apportion_node.Member.set, apportion_orchestrator.simulate):
        names |= inspect.signature(function).parameters.keys() - {"self"}
    assert names - quoted_in("python") == set()


def test_every_field_of_a_result_is_on_the_page():
    not_printed = {"site", "ceiling"}
    assert {f.name for f in dataclasses.fields(Result)} - not_printed == {*descriptions_of(Result)}
    for part in (Result, ReplicatorResult, Stats, FeedResult, RedundancyResult):
        assert {f.name for f in dataclasses.fields(part)} - not_printed <= quoted_in("results")


@pytest.fixture(scope="module")
def storms():
    """What was published, and what `--json` would print, under faults of each family."""
    published, results = set(), []

    def note(message, _):
        if not topics.is_outside(message.topic):
            published.add((message.topic, message.retain))

    for seed in range(10):  # until every topic has been used, as it mostly has by the first
        for family in ("fleet", "redundant", "overlap", "site"):
            storm = Storm(seed, None, lambda _: None, **{family: True})
            storm.cluster.broker.taps.append(note)
            results.append(storm.run().result.to_dict())
        if not unused(published):
            break
    return published, results


def unused(published):
    return {*catalogue.OUTPUTS, *catalogue.INNER} - {entry_of(topic) for topic, _ in published}


def entry_of(topic):
    matching = (
        t for t in catalogue.ALL if re.fullmatch(re.sub("<\\w+>", "[^/]+", t.pattern), topic)
    )
    return next(matching, None)


def test_every_topic_of_a_cluster_is_in_the_table(storms):
    published, _ = storms
    assert {topic for topic, _ in published if entry_of(topic) is None} == set()
    assert unused(published) == set()
    retained = {entry_of(topic) for topic, retain in published if retain}
    for entry in {entry_of(topic) for topic, _ in published}:
        assert entry.retained in ("yes" if entry in retained else "no", "may be"), entry


def test_every_field_that_a_cluster_prints_is_on_the_page(storms):
    _, results = storms
    entries = [each for r in results for key in KEYED_BY_NAME for each in r.get(key, {}).values()]
    assert {key for each in (*results, *entries) for key in each} - quoted_in("results") == set()
