"""`python -m apportion_orchestrator` is the `apportion` command."""

from apportion_orchestrator.cli import main

raise SystemExit(main())
