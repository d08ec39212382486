"""Split one total among agents at the least total cost.

The names in ``__all__`` are the public interface; the modules behind them are not. They load on
first use, so that a node never pays for numpy or the file readers.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from apportion.files.readers import load
    from apportion.model.agent import Agent
    from apportion.model.costs import Custom, Exponential, Fair, Piecewise, Polynomial, Quadratic
    from apportion.model.errors import InputError
    from apportion.model.groups import Group
    from apportion.model.kinds import Kind
    from apportion.model.limits import WeightedLimit
    from apportion.model.result import Result
    from apportion.model.scenario import Scenario
    from apportion.optimum.solver import breakpoints, solve

__all__ = [
    "Agent",
    "Custom",
    "Exponential",
    "Fair",
    "Group",
    "InputError",
    "Kind",
    "Piecewise",
    "Polynomial",
    "Quadratic",
    "Result",
    "Scenario",
    "WeightedLimit",
    "breakpoints",
    "load",
    "solve",
]

_MODULES = {
    "model.costs": ("Custom", "Exponential", "Fair", "Piecewise", "Polynomial", "Quadratic"),
    "model.errors": ("InputError",),
    "files.readers": ("load",),
    "model.result": ("Result",),
    "model.agent": ("Agent",),
    "model.groups": ("Group",),
    "model.kinds": ("Kind",),
    "model.limits": ("WeightedLimit",),
    "model.scenario": ("Scenario",),
    "optimum.solver": ("breakpoints", "solve"),
}


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names:
            import_module("apportion.files.diagnosis")  # which words the constructors' errors
            return getattr(import_module(f"apportion.{module}"), name)
    raise AttributeError(f"module 'apportion' has no attribute {name!r}")
