# A microgrid meets an evening load of 140 kW. Costs are in cents per hour, so the price is in
# cents per kWh. A negative share consumes. With --total 10, spare sun charges the battery.
total: 140
unit: kW
agents:
  - {id: solar, max: 35, cost: {kind: polynomial, c1: 0}}
  # A stored kWh is worth 14 cents. Losses and wear make one that is given back cost 22.
  - {id: battery, min: -40, max: 40, cost: {kind: piecewise, points: [[-40, -560], [0, 0], [40, 880]]}}
  # The grid pays 6 cents and charges 30.
  - {id: grid, min: -30, max: 60, cost: {kind: piecewise, points: [[-30, -180], [0, 0], [60, 1800]]}}
  - {id: generator, max: 80, cost: {kind: polynomial, c2: 0.1, c1: 20, c0: 150}}
