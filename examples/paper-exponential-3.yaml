# Three agents with exponential costs. The replicator ignores limits and takes a1 past its 350;
# the breakpoint table gives the optimum that keeps them.
# From Liu, Lu, Chen and Szolnoki, "Game-theoretical approach for task allocation problems with
# constraints", section 5.2.1. The graph is our choice.
total: 1150
topology: path
replicator: {step: auto, rounds: 150}
agents:
  - {id: a1, min: 200, max: 350, cost: {kind: exponential, a: 1000}}
  - {id: a2, min: 350, max: 480, cost: {kind: exponential, a: 1900}}
  - {id: a3, min: 410, max: 540, cost: {kind: exponential, a: 2300}}
