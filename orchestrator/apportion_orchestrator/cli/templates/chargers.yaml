# Car chargers share what a building can spare. With this file saved as site.yaml:
#
#     apportion solve site.yaml              prints the shares: 16, 8, 8 and 16 A
#     apportion run site.yaml --total 57     lets one process for each charger work them out
#     apportion deploy site.yaml --out site  writes what runs it for good, in containers or not
#
# To use an optional part, delete the # at the start of each of its lines.

total: 82          # what all chargers may draw, on all phases together
unit: A            # only a label
total_is: ceiling  # room to spare is fine
resolution: 1      # whole amperes

# Optional: a meter sets the total, here to 95 A less what the rest of the building draws. The
# meter must not count the chargers themselves. The `total` above is then in force only while there
# is no fresh reading, so lower it to what is always safe.
#feed:
#  topic: site/meter  # any topic on the broker
#  key: load.amps     # reads {"load": {"amps": 21.5}}; leave it out for a plain number
#  scale: -1          # total = offset + scale * reading
#  offset: 95
#  expires: 30        # seconds after which a reading no longer counts
#  raise_after: 10    # a cut takes effect at once, and a raise once it has lasted 10 s

# Fuses. A `max` holds on each phase, or is given for each, as in {L1: 16, L2: 16, L3: 10}.
# A group names the one around it with `group`, as an agent does.
# `apportion set`, the dashboard and Home Assistant may change a `max`, but not past `hard_max`.
groups:
  - {id: garage, max: 16, hard_max: 16}

agents:
  - id: van
    min: 6          # a car charges at 6 A or more,
    max: 16
    can_stop: true  # or not at all
    phases: [L1, L2, L3]  # of the supply, on each of which it draws its share
    hard_max: 16    # its rating
    fallback: 0     # what it takes while it is cut off from the others
    # `fair` needs no prices. A higher priority is filled first.
    cost: {kind: fair, priority: 1}
    # Optional: drive a charger that speaks MQTT. With `actual`, the others raise only once this
    # one reports that it has lowered. Set the charger to stop after 15 s without a command, and
    # add `grace: 40` below `total`, so that the others wait longer than that for a lost agent.
    #device:
    #  topic: charger/van/set
    #  template: '{"amps": $share}'
    #  repeat: 5  # seconds between commands
    #  actual: {topic: charger/van/state, key: amps, tolerance: 0.5}
    #  off: {topic: charger/van/enable, payload: "0"}  # only for one that takes 0 for no limit
    #  on: {topic: charger/van/enable, payload: "1"}

  # Equal priorities share in proportion to `weight`, which is 1 unless given.
  - {id: left, min: 6, max: 16, hard_max: 16, can_stop: true, group: garage, phases: [L2], cost: {kind: fair}}
  - {id: right, min: 6, max: 16, hard_max: 16, can_stop: true, group: garage, phases: [L2], cost: {kind: fair}}
  - {id: visitor, min: 6, max: 16, hard_max: 16, can_stop: true, phases: [L3], cost: {kind: fair, weight: 2}}
