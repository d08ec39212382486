# A dozen robots share a load as they wander. Each brings its own limits and cost: see robot.py.
total: 120
unit: kg
grace: 10
topology: {reported: true}          # each robot says whom it hears
replicator: {drives_shares: true}   # neighbours trade real load, so they need never be all connected
agents:
  - {id: r1}
  - {id: r2}
  - {id: r3}
  - {id: r4}
  - {id: r5}
  - {id: r6}
  - {id: r7}
  - {id: r8}
  - {id: r9}
  - {id: r10}
  - {id: r11}
  - {id: r12}
