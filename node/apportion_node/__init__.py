"""Be an agent from your own program. `join` and `Member` are the public interface."""

from apportion_node.member import Member, join

__all__ = ["Member", "join"]
