"""What Home Assistant and the orchestrator may each do with the topics that they share."""

from dataclasses import replace
from typing import Literal

from apportion.model.scenario import Scenario
from apportion.protocol.wire import topics
from apportion_orchestrator.deploy.parts import HOME_ASSISTANT, Part
from apportion_orchestrator.views.home_assistant import discovery, entities

Access = Literal["view", "control"]

FLAGS: dict[Access, str] = {"view": "--home-assistant", "control": "--home-assistant-controls"}


def admitted(everyone: list[Part], access: Access, scenario: Scenario, cluster: str) -> list[Part]:
    """The parts, with Home Assistant among them, and orchestrators that announce to it."""
    entities.check_size(scenario)
    inside, outside = topics.prefix(cluster), discovery.DEFAULT_PREFIX
    shown = f"{inside}{discovery.BRANCH}/#"
    config, birth = discovery.config_topic(outside, cluster), discovery.birth_topic(outside)
    writes = [birth, config]  # it clears the second when a user deletes the device
    if access == "control":
        writes += scenario.meter_topics  # Home Assistant may be what reads the meters
        writes += [] if scenario.feed else [inside + topics.TOTAL_SET]
        writes += [inside + topics.GROUPS_SET, inside + topics.agent(topics.ANY, topics.SET)]
        writes += [inside + topics.LIMITS_SET] if scenario.limits else []
        writes += [inside + topics.TOTALS_SET] if scenario.totals else []

    def announcing(part: Part) -> Part:
        reads = (*part.reads, shown, config, birth)
        return replace(part, reads=reads, writes=(*part.writes, shown, config))

    return [
        *(announcing(part) if part.role == "orchestrator" else part for part in everyone),
        replace(HOME_ASSISTANT, reads=(f"{outside}/#", shown), writes=tuple(writes)),
    ]
