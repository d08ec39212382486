# Four car chargers share what a building leaves of its main fuse. With this file saved as site.yaml:
#
#     apportion solve site.yaml              prints the shares: 16, 8, 8 and 0 A
#     apportion run site.yaml                lets one process for each charger work them out
#     apportion deploy site.yaml --out site  writes what runs it for good, in containers or not
#
# `apportion garage site.yaml` plays the chargers, their cars and the meter: see docs/tutorials/site.md.
# To use an optional part, delete the # at the start of its line.

unit: A            # only a label
total_is: ceiling  # room to spare is fine
resolution: 1      # whole amperes
guests: false      # only the chargers below take part, so a start need not wait for others
grace: 40          # seconds until a lost charger's share goes to the others

# Fuses. A `max` holds on each phase. It may be changed live, but not past `hard_max`.
groups:
  - id: main
    max: 50
    hard_max: 50
    meter:                   # what the rest of the building draws comes off the `max`
      topic: site/meter
      keys: [l1, l2, l3]     # reads {"l1": 21.5, "l2": 37.0, "l3": 20.1}
      includes_agents: true  # it counts the chargers too
      expires: 5             # with no reading for so many seconds, all chargers stop,
      #stale_max: 12         # or share this much, if that is always safe
      raise_after: 5         # a cut takes effect at once, and a raise once it has lasted 5 s
  - {id: garage, max: 16, hard_max: 16, group: main}

# For every agent that does not say otherwise.
defaults:
  min: 6              # a car charges at 6 A or more,
  can_stop: true      # or not at all
  max: 16
  hard_max: 16
  cost: {kind: fair}  # needs no prices: equal shares, unless a `priority` or a `weight` differs
  min_on: 60          # seconds that a car stays on, unless a fuse needs it off
  min_off: 20
  #rotate: 900        # where not all fit, a car makes way after so many seconds for one that waits
  device:
    topic: site/$id/set  # the limit goes here, as a plain number
    repeat: 5            # set the charger to stop after 15 s without one, well within `grace`
    responds: 8          # seconds within which a car obeys, and a reading shows it
    expires: 10          # with no reading for so long, it counts at the most that it may take
    actual: {topic: site/$id/state, key: limit}                # the limit that it has taken
    draw: {topic: site/$id/state, key: amps, tolerance: 0.5}   # what the car leaves goes to others
    wants: {topic: site/$id/state, key: plugged}               # with no car, it is off

# Each draws its share on every phase that it names.
agents:
  - {id: van, group: main, phases: [L1, L2, L3], cost: {kind: fair, priority: 1}}  # served first
  - {id: left, group: garage, phases: [L2]}
  - {id: right, group: garage, phases: [L2]}
  - {id: visitor, group: garage, phases: [L2]}
