"""A robot that takes less of the fleet's work as its battery runs down.

apportion broker &
apportion orchestrate examples/fleet.yaml &
apportion node crane tug &
python examples/robot.py
"""

import time

from apportion import Custom
from apportion_node import join

wear = Custom(cost=lambda load: load**3 / 48, derivative=lambda load: load**2 / 16)


def drive(load: float) -> None:
    """Return only once the motors carry no more than this: then the others may take more."""
    print(f"carrying {load:.1f} kg", flush=True)


with join("robot", max=40, cost=wear, on_share=drive) as robot:
    for battery in (1.0, 0.75, 0.5, 0.25):
        robot.set(max=40 * battery)
        robot.wait()
        time.sleep(0.5)  # work
