"""The orchestrator, the tools around a cluster, and the command line.

Only the names in ``__all__`` are public. They load on first use, so that no command pays for them.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from apportion_orchestrator.simulator.study import Simulation, simulate

__all__ = ["Simulation", "simulate"]


def __getattr__(name: str) -> object:
    if name in __all__:
        return getattr(import_module("apportion_orchestrator.simulator.study"), name)
    raise AttributeError(f"module 'apportion_orchestrator' has no attribute {name!r}")
