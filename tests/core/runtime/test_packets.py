"""Our packets are MQTT's, and a stream gives the same packets in whatever pieces."""

import pytest

from apportion.runtime import packets
from apportion.runtime.packets import Splitter, publish_packet, topic_and_payload


def test_a_publication_has_the_bytes_of_the_standard():
    assert publish_packet(b"a/b", b"1", None, False) == b"\x30\x06\x00\x03a/b1"
    assert publish_packet(b"a/b", b"", 258, True) == b"\x33\x07\x00\x03a/b\x01\x02"


def test_filters_have_the_bytes_of_the_standard():
    filters = [b"a/b", b"#"]
    subscribe = packets.filter_packet(packets.SUBSCRIBE, filters, 10)
    assert subscribe == b"\x82\x0c\x00\x0a\x00\x03a/b\x00\x00\x01#\x00"
    unsubscribe = packets.filter_packet(packets.UNSUBSCRIBE, filters, 10)
    assert unsubscribe == b"\xa2\x0a\x00\x0a\x00\x03a/b\x00\x01#"


@pytest.mark.parametrize(
    ("length", "written"),
    [(127, "7f"), (128, "8001"), (16_383, "ff7f"), (16_384, "808001"), (2_097_152, "80808001")],
)
def test_lengths_at_the_edges_of_the_standards_table(length, written):
    packet = publish_packet(b"t", b"x" * (length - 3), None, False)
    [(head, body)] = Splitter().split(packet)
    assert head.hex() == "30" + written
    assert topic_and_payload(body) == ("t", b"x" * (length - 3))


@pytest.mark.parametrize("size", [1, 2, 3, 5, 7, 200, 20_000])
def test_a_stream_may_be_split_anywhere(size):
    sent = [publish_packet(b"t", b"x" * count, None, False) for count in (0, 200, 17_000)]
    sent += [b"\xd0\x00", b"\x40\x02\x00\x07"]
    stream, splitter = b"".join(sent * 2), Splitter()
    pieces = [stream[at : at + size] for at in range(0, len(stream), size)]
    assert [head + body for piece in pieces for head, body in splitter.split(piece)] == sent * 2


def test_what_is_no_mqtt_is_refused():
    with pytest.raises(ValueError, match="four bytes"):
        list(Splitter().split(b"\x30\xff\xff\xff\xff\x01"))
    with pytest.raises(ValueError, match="longer than its packet"):
        topic_and_payload(b"\x00\x09ab")
