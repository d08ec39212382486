# The paper's discrete replicator equation itself: in lockstep, with the paper's own Δt.
# From an even split, these rounds bring every agent within 0.1% of the optimum.
#     apportion simulate examples/paper-fixed-step.yaml --plot fixed-step.png     # about a minute
# From Liu, Lu, Chen and Szolnoki, "Game-theoretical approach for task allocation problems with
# constraints", section 5.1.2. The graph and the start are our choice.
total: 2800
topology: ring
replicator: {step: 0.001, rounds: 36000}
agents:
  - {id: a1, min: 700, max: 980, cost: {kind: quadratic, a: 0.006, b: 0.4}}
  - {id: a2, min: 350, max: 580, cost: {kind: quadratic, a: 0.008, b: 0.2}}
  - {id: a3, min: 200, max: 350, cost: {kind: quadratic, a: 0.01, b: 0.5}}
  - {id: a4, min: 50, max: 170, cost: {kind: quadratic, a: 0.012, b: 0.56}}
  - {id: a5, min: 40, max: 150, cost: {kind: quadratic, a: 0.0132, b: 0.828}}
  - {id: a6, min: 200, max: 790, cost: {kind: quadratic, a: 0.00136, b: 0.88}}
