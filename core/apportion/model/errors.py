"""The errors that are no fault of this program: those of users, of their code, and of peers."""

Place = tuple[str | int, ...]
"""The keys and list positions that lead to a value."""


class InputError(ValueError):
    """A file, flag or value is wrong. The message names the place and the cause."""


class ClusterError(RuntimeError):
    """The input was fine, but a broker or a cluster did not do what was asked."""


class CostError(ValueError):
    """A user's cost function has raised an exception, or has given what no convex cost gives."""


class ProtocolError(ValueError):
    """A neighbour has sent a message that is well formed, but that the protocol rules out."""


class PlacedError(ValueError):
    """Raised by a model's validator, to blame a place inside the model and not all of it."""

    def __init__(self, place: Place, cause: str) -> None:
        super().__init__(cause)
        self.place = place
