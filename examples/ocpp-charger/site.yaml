# Two OCPP chargers share 24 A. Each runs charger.py, which brings the limits.
# See docs/tasks/devices.md.
total: 24
unit: A
total_is: ceiling
resolution: 1
grace: 240  # twice charger.py's --watchdog
agents:
  - {id: van}
  - {id: taxi}
