"""Be an agent from your own program. The names in ``__all__`` are the public interface."""

from apportion.model.errors import ClusterError, InputError
from apportion_node.api.member import Member, join

__all__ = ["ClusterError", "InputError", "Member", "join"]
