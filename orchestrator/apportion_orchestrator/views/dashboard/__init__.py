"""The live page and its metrics. `server` puts a snapshot of the cluster on HTTP."""
