# Six agents with exponential costs. No limit binds, so the replicator alone finds the optimum.
# From Liu, Lu, Chen and Szolnoki, "Game-theoretical approach for task allocation problems with
# constraints", section 5.1.1. The graph is our choice.
total: 2800
topology: ring
replicator: {step: auto, rounds: 150}
agents:
  - {id: a1, min: 0, max: 750, cost: {kind: exponential, a: 750}}
  - {id: a2, min: 0, max: 800, cost: {kind: exponential, a: 800}}
  - {id: a3, min: 0, max: 1400, cost: {kind: exponential, a: 1400}}
  - {id: a4, min: 0, max: 1000, cost: {kind: exponential, a: 1000}}
  - {id: a5, min: 0, max: 900, cost: {kind: exponential, a: 900}}
  - {id: a6, min: 0, max: 1700, cost: {kind: exponential, a: 1700}}
