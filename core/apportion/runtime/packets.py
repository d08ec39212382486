"""The bytes of the MQTT 3.1.1 packets that follow the CONNACK."""

from collections.abc import Iterator, Sequence

PUBLISH, PUBACK, PUBREC, PUBREL, PUBCOMP = 0x30, 0x40, 0x50, 0x62, 0x70  # first bytes
SUBSCRIBE, SUBACK, UNSUBSCRIBE, UNSUBACK, PINGRESP = 0x82, 0x90, 0xA2, 0xB0, 0xD0
KIND, QOS_2, QOS_1, RETAINED = 0xF0, 0x04, 0x02, 0x01  # masks of the first byte
PING, DISCONNECT = b"\xc0\x00", b"\xe0\x00"


def packet(first: int, body: bytes) -> bytes:
    head, length = [first], len(body)
    while length > 0x7F:  # seven bits a byte, the low ones first
        head.append(length & 0x7F | 0x80)
        length >>= 7
    head.append(length)
    return bytes(head) + body


def publish_packet(topic: bytes, payload: bytes, packet_id: int | None, retain: bool) -> bytes:
    """One with an id is of QoS 1."""
    number = b"" if packet_id is None else packet_id.to_bytes(2)
    body = b"".join((len(topic).to_bytes(2), topic, number, payload))
    return packet(PUBLISH | len(number) | retain, body)  # an id has 2 bytes, and QOS_1 is 2


def filter_packet(first: int, filters: Sequence[bytes], packet_id: int) -> bytes:
    """A SUBSCRIBE at QoS 0, or an UNSUBSCRIBE."""
    qos = b"\x00" if first == SUBSCRIBE else b""
    listed = b"".join(len(each).to_bytes(2) + each + qos for each in filters)
    return packet(first, packet_id.to_bytes(2) + listed)


def topic_and_payload(body: bytes) -> tuple[str, bytes]:
    """Of a PUBLISH, or raises ValueError. Above QoS 0, the packet's id leads the payload."""
    middle = 2 + int.from_bytes(body[:2])
    if middle > len(body):
        raise ValueError("the topic is longer than its packet")
    return body[2:middle].decode(errors="replace"), body[middle:]


class Splitter:
    """Splits a stream into packets, in whatever pieces it comes."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []  # of a packet that is not whole yet
        self._lacking = 0

    def split(self, data: bytes) -> Iterator[tuple[bytes, bytes]]:
        """The header and body of each packet that is now whole. Raises ValueError for no MQTT."""
        if self._pieces:
            self._pieces.append(data)
            self._lacking -= len(data)
            if self._lacking > 0:
                return
            data, self._pieces = b"".join(self._pieces), []
        at, size = 0, len(data)
        while at < size:
            start, length, shift, more = at + 1, 0, 0, 0x80
            while more and start < size:
                if shift > 21:
                    raise ValueError("a packet's length has over four bytes")
                byte = data[start]
                length, more = length | (byte & 0x7F) << shift, byte & 0x80
                start, shift = start + 1, shift + 7
            end = start + length
            if more or end > size:
                self._pieces, self._lacking = [data[at:]], 0 if more else end - size
                return
            yield data[at:start], data[start:end]
            at = end
