"""What all models of users' input are made of: their base class, numbers and names."""

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, cast

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from apportion.model.errors import InputError, PlacedError
from apportion.model.names import KEY_PATTERN, check_name

MAX_MAGNITUDE = 1e15
MAX_HEARD = 1000

Number = Annotated[float, Field(allow_inf_nan=False, ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)]
# Bounded, so that no sum of what peers send can overflow.
Real = Annotated[float, Field(allow_inf_nan=False, ge=-1e200, le=1e200)]
Seconds = Annotated[float, Field(allow_inf_nan=False, ge=0, le=86_400)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Key = Annotated[str, Field(pattern=f"^{KEY_PATTERN}$")]
RowKey = Annotated[str, Field(pattern=f"^({KEY_PATTERN}(/L[123])?|/({KEY_PATTERN})?)$")]
"""A group's or a limit's key, `garage/L2`, a kind's `/haul`, or `/` for the total."""
Name = Annotated[str, AfterValidator(check_name)]


def _check_heard(names: object) -> object:
    if isinstance(names, list | tuple | set | frozenset) and len(names) > MAX_HEARD:
        raise ValueError(f"an agent hears at most {MAX_HEARD:,} others, not {len(names):,}")
    return tuple(names) if isinstance(names, list) else names


Heard = Annotated[
    tuple[Name, ...], BeforeValidator(_check_heard), AfterValidator(lambda n: tuple(sorted({*n})))
]
"""The agents whose messages reach one. Neither their order nor a repeat means anything."""


class ArgumentError(ValidationError, InputError):
    """A constructor's refusal, in a file's words. Handlers of pydantic's error catch it too."""

    wording: "ClassVar[Callable[[ValidationError, object], str] | None]" = None
    """Given by `files.diagnosis`, which knows every model and so cannot be imported by them."""

    arguments: object = None

    def __str__(self) -> str:
        wording = ArgumentError.wording
        return wording(self, self.arguments) if wording else super().__str__()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self)!r})"


if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class _Worded(ModelMetaclass):
    """Pydantic would run an `__init__` for every part of every file. This runs for calls alone."""

    def __call__(cls, /, *args: Any, **arguments: Any) -> Any:
        try:
            return super().__call__(*args, **arguments)
        except ValidationError as error:
            worded: Any = ArgumentError.from_exception_data(error.title, cast(Any, error.errors()))
        worded.arguments = arguments
        raise worded


class Model(BaseModel, metaclass=_Worded):
    """A value that users write: frozen, and intolerant of keys that it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)


def is_unset(value: object) -> bool:
    """For `exclude_if`. Released nodes refuse keys that they do not know, so those are left out."""
    return value is None or value is False


is_empty = operator.not_
"""For `exclude_if`, so that a message grows only where it has something to say."""


def check_hard_max(high: float, hard_max: float | None) -> None:
    """A request is checked as the agent or group that it would give, so this refuses it too."""
    if hard_max is not None and high > hard_max:
        cause = f"{high:.15g} is above the hard_max of {hard_max:.15g}, which no request can raise"
        raise PlacedError(("max",), cause)
