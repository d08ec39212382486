# Four robots haul pallets and scan shelves, each from one battery. `max` is the power that a robot
# can spare, in W, and `uses` is what one pallet or one shelf an hour takes of it. Cost is wear.
totals: {haul: 50, scan: 80}
agents:
  - id: tugger
    max: 600
    kinds:
      haul: {max: 30, uses: 20, cost: {kind: polynomial, c2: 0.05, c1: 1}}
  - id: tote-1
    max: 400
    kinds:
      haul: {max: 20, uses: 16, cost: {kind: polynomial, c2: 0.1, c1: 1}}
      scan: {max: 40, uses: 4, cost: {kind: polynomial, c2: 0.02, c1: 0.5}}
  - id: tote-2
    max: 240  # a worn battery
    kinds:
      haul: {max: 20, uses: 16, cost: {kind: polynomial, c2: 0.1, c1: 1}}
      scan: {max: 40, uses: 4, cost: {kind: polynomial, c2: 0.02, c1: 0.5}}
  - id: drone
    max: 300
    kinds:
      scan: {max: 60, uses: 6, cost: {kind: polynomial, c2: 0.01, c1: 1}}
