# A live cluster for robot.py. The robot is not listed: it joins with its own limits and cost.
total: 120
unit: kg
agents:
  - {id: crane, max: 80, cost: {kind: polynomial, c2: 1}}
  - {id: tug, max: 80, cost: {kind: polynomial, c2: 1}}
