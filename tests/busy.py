"""A site of chargers behind a meter, whose limits never stop changing."""

import json

from apportion.protocol.wire import topics

ROWS = ("r1", "r2", "r3")
METER = "site/meter"


def busy_site(count):
    charger = {"min": 6, "max": 16, "can_stop": True, "cost": {"kind": "fair"}}
    return {
        "total": 7 * count,
        "total_is": "ceiling",
        "resolution": 1,
        "grace": 120,
        "feed": {"topic": METER},
        "groups": [{"id": row, "max": 3 * count} for row in ROWS],
        "agents": [{"id": f"c{k}", "group": ROWS[k % 3], **charger} for k in range(count)],
    }


def changes(count, rng):
    """(topic, payload) for ever: a reading of the meter, or a new max for a charger or a row."""
    while True:
        request = {"request": f"{rng.getrandbits(64):x}"}
        charger = request | {"max": rng.choice([0, 8, 12, 16, 16])}
        row = request | {"max": rng.randint(2 * count, 4 * count)}
        [(topic, value)] = rng.choices(
            [
                (topics.outside(METER), rng.randint(3 * count, 10 * count)),
                (topics.agent(f"c{rng.randrange(count)}", topics.SET), charger),
                (topics.group(rng.choice(ROWS), topics.SET), row),
            ],
            weights=[4, 5, 1],
        )
        yield topic, json.dumps(value)
