# Two robots carry 60 parcels an hour between them. In this folder, with a terminal for each:
#
#     apportion broker
#     apportion orchestrate fleet.yaml
#     apportion node left --exec python drive.py /tmp/left.pace
#     apportion node right --exec python drive.py /tmp/right.pace
#     apportion set agent left max=10    left slows from 40 to 10, and then right goes from 20 to 50

total: 60
unit: parcels/h
grace: 5  # longer than the slowest move
agents:
  - {id: left, max: 50, cost: {kind: polynomial, c2: 1}}
  - {id: right, max: 50, cost: {kind: polynomial, c2: 2}}
