# Six warehouse robots share 420 parcels an hour. Cost is battery drain in Wh per hour, and rises
# faster as a robot nears its top speed. A robot that loses contact stops: its fallback is 0.
total: 420
unit: parcels/h
topology: grid
agents:
  - {id: tote-1, max: 90, cost: {kind: polynomial, c2: 0.02, c1: 1.1, c0: 40}}
  - {id: tote-2, max: 90, cost: {kind: polynomial, c2: 0.02, c1: 1.1, c0: 40}}
  - {id: tote-3, max: 45, cost: {kind: polynomial, c2: 0.025, c1: 1.3, c0: 40}}  # worn battery
  - {id: tugger-1, min: 30, max: 160, cost: {kind: quadratic, a: 0.03, b: 2.2}}
  - {id: tugger-2, min: 30, max: 160, cost: {kind: quadratic, a: 0.03, b: 2.4}}
  - {id: drone, max: 40, cost: {kind: exponential, a: 110}}
