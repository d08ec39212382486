# Economic dispatch: made-up power stations meet a demand at the least fuel cost. With this file
# saved as units.yaml:
#
#     apportion solve units.yaml --table      prints the cheapest outputs, and the load at each price
#     apportion run units.yaml --total 800    lets one process for each station work them out
#     apportion simulate units.yaml --faults  checks the guarantees through crashes and partitions
#
# If your units are in a spreadsheet or a MATPOWER case, `apportion convert FILE` writes this file
# from it. To use an optional part, delete the # at the start of each of its lines.

total: 1000  # the demand. Lines and losses are ignored
unit: MW     # only a label

# Optional: a control system publishes the demand, as a plain number. The `total` above is in force
# until its first reading.
#feed:
#  topic: system/demand

# Optional: a station that is cut off keeps its last output, and the others split the rest. Without
# this, it takes its `fallback`, which is 0 unless given.
#on_loss: hold

# Optional: the two coal units share a line that carries 650 MW. Put each in the group, below.
#groups:
#  - {id: riverside, max: 650, hard_max: 650}

# The cost of an hour at an output of w is c2 * w^2 + c1 * w + c0. In the result, every station that
# is not at a limit has the same marginal cost, which is the price. `apportion set` may lower a
# `max` and lift it again, but not past `hard_max`.
agents:
  - id: riverside-1
    min: 120
    max: 400
    hard_max: 400
    cost: {kind: polynomial, c2: 0.0021, c1: 17.4, c0: 820}
    #group: riverside

  - id: riverside-2
    min: 120
    max: 400
    hard_max: 400
    cost: {kind: polynomial, c2: 0.0024, c1: 17.9, c0: 790}
    #group: riverside

  - id: harbour
    min: 40
    max: 250
    hard_max: 250
    cost: {kind: polynomial, c2: 0.0095, c1: 19.3, c0: 260}
    # Optional: it may also be off, and then does not pay c0.
    #can_stop: true

  # An offer in blocks is a list of [output, cost], with a slope that never falls.
  - id: peaker
    max: 90
    hard_max: 90
    cost: {kind: piecewise, points: [[0, 0], [50, 1950], [90, 3750]]}

  # Water is cheap, and its cost is linear.
  - {id: high-dam, min: 20, max: 150, hard_max: 150, cost: {kind: polynomial, c1: 6.5}}
