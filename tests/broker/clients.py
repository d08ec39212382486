"""What the broker tests do as MQTT clients."""

import asyncio
import socket

import aiomqtt

PATIENCE_S = 25  # less than a broker takes to resend what it has put off


def client(broker, **options):
    nodelay = (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return aiomqtt.Client(broker.host, broker.port, socket_options=[nodelay], **options)


def raw_client(broker, client_id, will_topic=None):
    """A connected socket, which can be closed without an MQTT goodbye."""
    texts = [client_id, will_topic, "gone"] if will_topic else [client_id]
    flags = b"\x06" if will_topic else b"\x02"
    body = b"\x00\x04MQTT\x04" + flags + b"\x00\x3c"
    body += b"".join(len(text).to_bytes(2) + text.encode() for text in texts)
    connection = socket.create_connection((broker.host, broker.port), PATIENCE_S)
    connection.sendall(bytes([0x10, len(body)]) + body)
    assert connection.recv(4) == b"\x20\x02\x00\x00"
    return connection


def retain(broker, payloads):
    async def publish():
        async with client(broker) as sender:
            for topic, payload in payloads.items():
                await sender.publish(topic, payload, qos=1, retain=True)

    asyncio.run(publish())


def retained(broker):
    """All that is retained under `kept/`: whatever arrives before a message sent afterwards."""

    async def collect():
        found = {}
        async with client(broker) as reader, asyncio.timeout(PATIENCE_S):
            await reader.subscribe("kept/#", qos=1)
            await reader.publish("kept/end", qos=1)
            async for message in reader.messages:
                if not message.retain:
                    break
                found[message.topic.value] = message.payload
        return found

    return asyncio.run(collect())
