"""What released versions stored, and the names that programs use. Add to these; never edit them."""

import inspect

import apportion
import apportion_node
from apportion.model.names import key_of
from apportion_orchestrator.cli import COMMANDS
from tests.simulated import Observed, agent, equals


def test_state_files_of_version_1_still_apply():
    cluster = Observed(equals(2, 10))
    cluster.orchestrator_host.disk = (
        b'{"v":1,"digest":"497b10488451096f","serial":3,"total":20.0,"guests":{"g":0.0},"held":{}}'
    )
    cluster.agents["a1"].disk = (
        b'{"v":1,"digest":"497b10488451096f","serial":1,'
        b'"changes":{"min":null,"max":2.0,"cost":null}}'
    )
    cluster.add("g", agent("g")).disk = (
        b'{"v":1,"digest":"096d8604395c74ee","serial":2,'
        b'"changes":{"min":null,"max":null,'
        b'"cost":{"kind":"polynomial","c2":2.0,"c1":0.0,"c0":0.0}}}'
    )
    cluster.checker.total.allow(20)
    cluster.checker.agents["a1"].settings["max"].allow(2)
    cluster.start()
    cluster.after(1)
    assert {name: round(share, 9) for name, share in cluster.shares.items()} == {
        "a1": 2,
        "a2": 12,
        "g": 6,
    }


def test_a_name_keeps_its_topic():
    assert key_of("Kessel Süd") == "Kessel_Sud-83df1d7d"


def test_public_names_stay():
    core = "Agent Custom Exponential InputError Piecewise Polynomial Quadratic Result Scenario"
    assert all(hasattr(apportion, name) for name in [*core.split(), "breakpoints", "load", "solve"])
    assert {"ClusterError", "InputError", "Member", "join"} <= set(apportion_node.__all__)
    commands = "run solve simulate broker orchestrate node status set health watch plot dashboard"
    assert {*commands.split(), "deploy", "convert", "schema"} <= set(COMMANDS)


def test_the_names_for_sites_stay():
    assert {"Fair", "Group"} <= set(apportion.__all__)
    assert {"can_stop", "group"} <= inspect.signature(apportion_node.join).parameters.keys()
    cost = apportion.Fair(weight=2, priority=1)
    site = apportion.Scenario(
        total=20,
        total_is="ceiling",
        resolution=1,
        groups=[apportion.Group(id="row", min=0, max=10.5, group=None)],
        agents=[apportion.Agent(id="a", min=6, max=16, can_stop=True, group="row", cost=cost)],
    )
    result = apportion.solve(site)
    assert (result.spare, result.gap, result.groups["row"].allocated) == (10, 0, 10)
    assert (result.agents["a"].group, result.agents["a"].bound_by) == ("row", "row")
