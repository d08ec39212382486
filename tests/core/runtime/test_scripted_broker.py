"""A connection to a server that sends the bytes that a test gives it, and records ours."""

import asyncio
import contextlib
import gc
import socket
import ssl
import threading

import pytest

from apportion.protocol.machine import Publish, Received
from apportion.runtime import mqtt
from apportion.runtime.endpoint import Endpoint
from apportion.runtime.mqtt import BrokerError, Connection
from apportion.runtime.permission import denies_writing
from tests.live import PATIENCE_S

CONNACK = b"\x20\x02\x00\x00"


def run(use, answer, *, hang_up=False):
    """What we send after the CONNECT, which gets this answer. asyncio must have nothing to log."""

    async def main():
        logged, heard = [], asyncio.Future()
        asyncio.get_running_loop().set_exception_handler(lambda _, error: logged.append(error))

        async def serve(reader, writer):
            data = b""
            with contextlib.closing(writer), contextlib.suppress(ConnectionError):
                if await reader.read(4096):
                    writer.write(answer)
                    data = await (reader.read(1) if hang_up else reader.read())
            heard.set_result(data)

        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            await use(Endpoint(*server.sockets[0].getsockname()))
            await heard
        gc.collect()
        assert logged == []
        return heard.result()

    return asyncio.run(asyncio.wait_for(main(), PATIENCE_S))


def test_a_disconnect_is_the_last_that_is_sent():
    async def use(endpoint):
        connection = Connection(endpoint, "c", "test")
        await connection.open([])
        connection.publish(Publish("t", b"1"))
        await connection.close()
        connection.publish(Publish("t", b"2"))

    assert run(use, CONNACK) == b"\x30\x10\x00\x0dapportion/c/t1\xe0\x00"


def test_messages_above_the_qos_that_we_asked_for_are_taken_and_answered():
    async def use(endpoint):
        connection = Connection(endpoint, "c", "test")
        await connection.open([])
        messages = connection.messages()
        assert await anext(messages) == Received("t", b"1", retained=True)
        assert await anext(messages) == Received("t", b"2")
        await connection.close()

    first = b"\x33\x12\x00\x0dapportion/c/t\x00\x071"
    second, release = b"\x34\x12\x00\x0dapportion/c/t\x00\x082", b"\x62\x02\x00\x08"
    heard = run(use, CONNACK + first + second + release)
    assert heard == b"\x40\x02\x00\x07\x50\x02\x00\x08\x70\x02\x00\x08\xe0\x00"


def test_a_packet_that_no_broker_sends_ends_the_connection():
    async def use(endpoint):
        connection = Connection(endpoint, "c", "test")
        await connection.open([])
        with pytest.raises(BrokerError, match="lost the connection"):
            await anext(connection.messages())

    assert run(use, CONNACK + b"\x10\x00") == b""


def test_a_subscription_that_gets_no_answer_is_given_up(monkeypatch):
    monkeypatch.setattr(mqtt, "CONNECT_SECONDS", 0.01)

    async def use(endpoint):
        with pytest.raises(BrokerError, match=r"no answer in 0\.01 s"):
            await Connection(endpoint, "c", "test").open(["t"])

    run(use, CONNACK)


def test_a_connection_that_is_made_after_it_was_given_up_is_closed_unused(monkeypatch):
    dial, dialling, given_up = socket.create_connection, threading.Event(), threading.Event()

    def dial_late(*arguments, **options):
        dialling.set()
        given_up.wait(PATIENCE_S)
        return dial(*arguments, **options)

    monkeypatch.setattr(socket, "create_connection", dial_late)
    kept = []  # or collecting it would close the socket

    async def use(endpoint):
        kept.append(Connection(endpoint, "c", "test"))
        opening = asyncio.create_task(kept[0].open([]))
        await asyncio.to_thread(dialling.wait, PATIENCE_S)
        opening.cancel()
        await asyncio.wait([opening])
        given_up.set()

    assert run(use, CONNACK) == b""


@pytest.mark.parametrize("answer", [b"\x20\x03\x00\x00\x00", b"\x20\x03\x00\x87\x00"])
def test_a_broker_that_hangs_up_on_the_question_has_denied_nothing(answer, monkeypatch):
    monkeypatch.setattr("apportion.runtime.connector.CONNECT_SECONDS", 1.0)

    async def use(endpoint):
        assert not await denies_writing(endpoint, "c", "t")

    run(use, answer, hang_up=True)


def test_one_of_several_servers_gets_only_the_failover_time_for_its_tls_handshake(monkeypatch):
    """A frozen server's kernel still accepts."""
    monkeypatch.setattr(mqtt, "FAILOVER_SECONDS", 0.25)
    shake, limits = ssl.SSLSocket.do_handshake, []

    def note_limit(stream):
        limits.append(stream.gettimeout())
        shake(stream)

    monkeypatch.setattr(ssl.SSLSocket, "do_handshake", note_limit)

    async def use(endpoint):
        with pytest.raises(BrokerError, match="no answer in time"):
            await Connection(endpoint, "c", "test").open([])

    with socket.create_server(("127.0.0.1", 0)) as frozen:
        asyncio.run(use(Endpoint(*frozen.getsockname(), tls=True, one_of_several=True)))
    assert limits == [0.25]
