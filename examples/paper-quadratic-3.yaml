# Three agents with quadratic costs. The paper files this equilibrium as infeasible, but it
# keeps every limit.
# From Liu, Lu, Chen and Szolnoki, "Game-theoretical approach for task allocation problems with
# constraints", section 5.2.2. The graph is our choice.
total: 1150
topology: path
replicator: {step: auto, rounds: 150}
agents:
  - {id: a1, min: 200, max: 350, cost: {kind: quadratic, a: 0.006, b: 5}}
  - {id: a2, min: 350, max: 480, cost: {kind: quadratic, a: 0.008, b: 5.4}}
  - {id: a3, min: 410, max: 540, cost: {kind: quadratic, a: 0.01, b: 5.6}}
