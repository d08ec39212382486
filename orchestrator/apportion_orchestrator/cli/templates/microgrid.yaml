# Sun, a battery, the grid and a generator meet a load at the least cost. With this file saved as
# grid.yaml:
#
#     apportion solve grid.yaml              prints the cheapest shares, and the price of a kWh
#     apportion run grid.yaml --total 10     one process each; spare sun now charges the battery
#     apportion deploy grid.yaml --out grid  writes what runs it for good, in containers or not
#
# To use an optional part, delete the # at the start of each of its lines.

total: 140  # the load. A positive share supplies it, and a negative one consumes
unit: kW    # only a label

# Optional: a meter sets the total. It must measure the load alone, and none of the agents below.
# The `total` above is then in force only while there is no fresh reading.
#feed:
#  topic: site/load
#  key: watts    # reads {"watts": 138200}; leave it out for a plain number
#  scale: 0.001  # total = scale * reading
#  expires: 10   # seconds after which a reading no longer counts

# Optional: set points in steps of 0.5 kW, so that a noisy meter causes fewer changes.
#resolution: 0.5

# Costs are in cents per hour, so the price in the result is in cents per kWh.
agents:
  # Sun is free. As clouds pass, tell the live cluster: apportion set agent solar max=20
  # No such request raises a `max` past `hard_max`, the rating.
  - {id: solar, max: 35, hard_max: 50, cost: {kind: polynomial, c1: 0}}

  - id: battery
    min: -40     # charging
    max: 40
    hard_max: 40
    fallback: 0  # it rests while it is cut off from the others
    # Points of [share, cost]. A stored kWh is worth 14 cents, and with losses and wear one that is
    # given back costs 22. The slope must never fall.
    cost: {kind: piecewise, points: [[-40, -560], [0, 0], [40, 880]]}
    # Optional: drive an inverter that speaks MQTT. With `actual`, the others raise only once this
    # one reports that it has lowered. Set the inverter to rest after 15 s without a command, and
    # add `grace: 40` below `total`, so that the others wait longer than that for a lost agent.
    #device:
    #  topic: inverter/battery/set
    #  template: '{"kw": $share}'
    #  repeat: 5  # seconds between commands
    #  actual: {topic: inverter/battery/state, key: kw, tolerance: 0.5}

  # The grid pays 6 cents and charges 30.
  - id: grid
    min: -30
    max: 60
    hard_max: 60
    cost: {kind: piecewise, points: [[-30, -180], [0, 0], [60, 1800]]}

  - id: generator
    min: 20         # it runs at 20 kW or more,
    max: 80
    can_stop: true  # or is off, and then does not pay c0
    hard_max: 80
    cost: {kind: polynomial, c2: 0.1, c1: 20, c0: 150}  # c2 * w^2 + c1 * w + c0 at a share of w
