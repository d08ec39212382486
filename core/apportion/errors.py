"""The errors that a user is meant to read."""


class InputError(ValueError):
    """A file, flag or value is wrong. The message names the place and the cause."""


class ClusterError(RuntimeError):
    """The input was fine, but a broker or a cluster did not do what was asked."""
