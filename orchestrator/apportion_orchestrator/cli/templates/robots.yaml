# Warehouse robots share a flow of parcels at the least battery drain. With this file saved as
# fleet.yaml:
#
#     apportion solve fleet.yaml               prints the cheapest shares
#     apportion run fleet.yaml --total 120     lets one process for each robot work them out
#     apportion deploy fleet.yaml --out fleet  writes a folder for each robot
#
# On a robot, `apportion node tote-1 --exec ./set-rate` calls your program with each new share.
# To use an optional part, delete the # at the start of each of its lines.

total: 240       # the shares sum to exactly this
unit: parcels/h  # only a label

# A robot that is cut off for `grace` seconds takes its `fallback`, and the others take its work.
grace: 5

# Optional: the warehouse's own system publishes the demand, as a plain number. The `total` above
# is then in force only while there is no fresh reading.
#feed:
#  topic: warehouse/demand
#  expires: 120  # seconds after which a reading no longer counts

# Optional: who talks to whom. The default is sparse, and survives the loss of any one robot.
# Robots that move say whom they hear: give them their `hears` below, and change those as they go,
# as in `apportion set agent drone hears=tote-1,tugger`. For fixed one-way links, write instead
# {directed: true, shape: ring}, or {directed: true, edges: [[a, b], ...]}, where b hears a.
#topology: {reported: true}

# If the robots may never all be in reach of each other, let neighbours trade load as they meet:
# add `replicator: {drives_shares: true}`, and delete `groups` and each `group` and `can_stop`.

# Limits on the sum of some robots' shares: the lift to the mezzanine passes 110 parcels an hour.
# `apportion set` may change a `max`, but not past `hard_max`.
groups:
  - {id: mezzanine, max: 110, hard_max: 110}

agents:
  - id: tote-1
    min: 20         # it takes a worthwhile load,
    max: 90
    can_stop: true  # or sleeps, at no cost
    hard_max: 90
    fallback: 0
    #hears: [tote-2, tugger]
    group: mezzanine
    # Wh per hour at a share of w: c2 * w^2 + c1 * w + c0. c0 is spent on being awake, and c2 makes
    # haste dear. Measure the drain at three loads, and fit these to it.
    cost: {kind: polynomial, c2: 0.01, c1: 1.1, c0: 40}

  - id: tote-2
    min: 20
    max: 90
    hard_max: 90
    can_stop: true
    group: mezzanine
    cost: {kind: polynomial, c2: 0.015, c1: 1.3, c0: 40}  # a worn battery
    #hears: [tote-1]
    # Optional, for a robot that speaks MQTT: its node publishes the share there, and hands no work
    # to the others until the robot reports that it has slowed down.
    #device:
    #  topic: robot/tote-2/rate/set
    #  actual: {topic: robot/tote-2/rate, tolerance: 1}

  # A cost may also be measured points of [share, cost], as long as its slope never falls.
  - id: tugger
    max: 160
    hard_max: 160
    cost: {kind: piecewise, points: [[0, 60], [80, 250], [160, 620]]}
    #hears: [tote-1, drone]

  - id: drone
    max: 40
    hard_max: 40
    cost: {kind: polynomial, c2: 0.05, c1: 2.5}
    #hears: [tote-2]
