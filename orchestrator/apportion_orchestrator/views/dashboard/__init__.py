"""The live page and its metrics. `server` joins a `Board`, which knows the cluster, to HTTP."""
