"""What each field of a model means: the string that follows it in the source.

Python drops those strings when it compiles a class, so they cost a node neither time nor memory.
The JSON Schema and the manual's reference read them here.
"""

import ast
import inspect
from functools import cache
from itertools import pairwise

from apportion.model.agent import Agent, Placeholder
from apportion.model.device import Wants
from apportion.model.feed import Feed, GroupMeter
from apportion.model.readings import Sensor

# These have keys of another model, with the same meaning, without deriving from it.
_LIKE: dict[type, type] = {Placeholder: Agent, GroupMeter: Feed, Wants: Sensor}


@cache
def own_descriptions(model: type) -> dict[str, str]:
    """Those that stand in the class itself, in its order."""
    (definition,) = ast.parse(inspect.getsource(model)).body
    assert isinstance(definition, ast.ClassDef)
    found = {}
    for pair in pairwise(definition.body):
        match pair:
            case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                found[name] = " ".join(text.split())
    return found


def descriptions_of(model: type) -> dict[str, str]:
    """With those of the fields that it has from other models."""
    found: dict[str, str] = {}
    if like := _LIKE.get(model):
        found = {k: text for k, text in descriptions_of(like).items() if k in model.__annotations__}
    for base in reversed(model.__mro__):
        if base.__module__.startswith("apportion"):
            found |= own_descriptions(base)
    return found
