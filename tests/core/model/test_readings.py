"""Numbers in the payloads of meters and devices, and the topics that users may name."""

import pytest

from apportion.model.device import Actual
from apportion.model.feed import Feed
from apportion.model.readings import NoReading, check_key, check_topic, read_number


@pytest.mark.parametrize(
    ("payload", "key", "number"),
    [
        (b"6", None, 6),
        (b" -6.5\r\n", None, -6.5),
        (b'"6.5"', None, 6.5),
        (b"\xef\xbb\xbf1e3", None, 1000),
        (b'{"amps": 6}', "amps", 6),
        (b'{"load": {"amps": "6.5"}, "other": NaN}', "load.amps", 6.5),
        (b'{"phases": [{"amps": 1}, {"amps": 2}]}', "phases.1.amps", 2),
        (b'{"sml": {"1.7.0": {"value": 3}, "1": 4}}', "sml.1.7.0.value", 3),
        (b'{"": {"Power": 7}}', ("", "Power"), 7),
        (b'{"a.b": 1, "a": {"b": [2]}}', ("a.b",), 1),
        (b'{"a.b": [1], "a": {"b": [2]}}', ("a", "b", "0"), 2),
        (b'{"pf": nan, "q": [-nan,inf,-inf, -nan(ind), INF, ovf], "amps": 6}', "amps", 6),
        (b'{"say \\"inf": nan, "info": {"nan": 6}}', "info.nan", 6),
        (b'{"name": "a\tb", "amps": 6}', "amps", 6),
    ],
)
def test_a_reading(payload, key, number):
    assert read_number(payload, key) == number


@pytest.mark.parametrize(
    ("payload", "key", "why"),
    [
        *((word, None, "not a number") for word in (b"", b"unavailable", b"null", b"true", b'"')),
        *((word, None, "not a number") for word in (b"nan", b"inf", b"1_0", b"6,5", b"\xff\x1b")),
        ("٦".encode(), None, "not a number"),
        (b"1e999", None, "beyond"),
        (b'{"amps": 6}', None, "`key` must say"),
        (b"unavailable", "amps", "not JSON"),
        (b"6", "amps", "no key 'amps'"),
        (b'{"volts": 6}', "amps", "no key 'amps'"),
        (b'{"amps": [6]}', "amps.1", "no key"),
        (b'{"amps": [6]}', "amps", "more JSON"),
        (b'{"amps": null}', "amps", "'null' is not"),
        (b'{"amps": false}', "amps", "'false' is not"),
        (b'{"amps": NaN}', "amps", "'NaN' is not"),
        (b'{"amps": -nan}', "amps", "'-nan' is not a number"),
        (b'{"amps": 6inf}', "amps", "not JSON"),
        (b'{"pf": nan, "amps": 1', "amps", "not JSON"),
        (b'{"a.b": 1}', ("a", "b"), "no key"),
        pytest.param(b'"' + b'\\"' * 100_000, "amps", "not JSON", id="unclosed"),
        (b'{"amps": "\\ud800"}', "amps", "not a number"),
        pytest.param(b'{"amps": ' + b"9" * 9000 + b"}", "amps", "beyond", id="long"),
        pytest.param(b"1" * 200_000 + b"x", None, "not a number", id="almost"),
        pytest.param(b"[" * 200_000, "amps", "not JSON", id="deep"),
        pytest.param(b" " * 300_000 + b"6", None, "over the limit", id="large"),
    ],
)
def test_no_reading(payload, key, why):
    with pytest.raises(NoReading, match=why) as caught:
        read_number(payload, key)
    assert str(caught.value).isprintable()
    assert len(str(caught.value)) < 200


@pytest.mark.parametrize("topic", ["a", "/a//b/", "zigbee/Hall plug/set", "küche/$x", "apportions"])
def test_a_topic(topic):
    assert check_topic(topic) == topic


@pytest.mark.parametrize(
    ("topic", "why"),
    [
        ("", "empty"),
        ("a/+/b", "wildcard"),
        ("a/#", "wildcard"),
        ("a\nb", "character"),
        ("a\uffff", "character"),
        ("a ", "space"),
        ("$share/g/a", "broker's own"),
        ("apportion/default/total/set", "outside it"),
        ("a/" * 50, "levels"),
        ("a" * 501, "at most 500"),
    ],
)
def test_no_topic(topic, why):
    with pytest.raises(ValueError, match=why):
        check_topic(topic)


@pytest.mark.parametrize("key", ["", ".a", "a..b", "a\n", "a" * 201, [], [["a"]], [True], 5])
def test_no_key(key):
    with pytest.raises(ValueError, match="key"):
        check_key(key)


@pytest.mark.parametrize("kind", [Actual, Feed])
def test_every_reading_is_scaled(kind):
    assert kind(topic="t", scale=1000).read(b"4.03") == 4030
    assert kind(topic="t", key=["", 1], scale=-2, offset=63).read(b'{"": [0, 1.5]}') == 60
    with pytest.raises(NoReading, match="beyond"):
        kind(topic="t", scale=1e15).read(b"2")


def test_readings_that_use_no_new_key_are_written_as_stored_digests_have_them():
    assert Actual(topic="t").model_dump_json() == '{"topic":"t","tolerance":0.0}'
    assert Feed(topic="t").model_dump_json() == (
        '{"topic":"t","key":null,"scale":1.0,"offset":0.0,"expires":null,"raise_after":0.0}'
    )
