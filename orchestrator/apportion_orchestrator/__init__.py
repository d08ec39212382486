"""The orchestrator, the tools around a cluster, and the command line. Nothing here is public."""
