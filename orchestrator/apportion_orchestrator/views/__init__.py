"""Views of a cluster. They learn everything through the broker, and change nothing."""
