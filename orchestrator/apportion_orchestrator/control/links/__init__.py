"""Who hears whom: the graph that the planner is given, and its spanning tree."""
