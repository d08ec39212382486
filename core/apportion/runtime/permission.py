"""Asks a broker whether its access rules deny us a topic.

Under MQTT 3.1.1, which all other connections speak, a denied message is acknowledged like any
other. MQTT 5 gives the reason, so the question goes over a short connection of its own.
"""

import contextlib
from typing import Any

import aiomqtt

from apportion.protocol.presence import new_incarnation
from apportion.protocol.wire import topics
from apportion.runtime.connector import Connector, HungUp
from apportion.runtime.endpoint import Endpoint

_NOT_AUTHORIZED = 0x87


async def denies_writing(endpoint: Endpoint, cluster: str, topic: str) -> bool:
    """False also where the broker does not say. It sends an empty message, which asks nothing."""
    name = f"apportion-{new_incarnation()}"
    connector, reasons = Connector(endpoint, name, protocol=aiomqtt.ProtocolVersion.V5), []
    acknowledge = connector.paho.on_publish

    def note_reason(*arguments: Any) -> None:  # aiomqtt's own hook drops it
        reasons.append(arguments[3].value)
        acknowledge(*arguments)

    connector.paho.on_publish = note_reason
    try:
        with contextlib.suppress(aiomqtt.MqttError, HungUp):
            await connector.connect()
            try:
                await connector.client.publish(topics.prefix(cluster) + topic, b"", qos=1)
            finally:
                await connector.client.__aexit__(None, None, None)
    finally:
        connector.discard_unsent()
        connector.close()
    return _NOT_AUTHORIZED in reasons
