"""Runs the `apportion` command of one installation, or refuses to run.

    python launch.py SITE ARGUMENT...
    python launch.py SITE --batch <commands.json
    python launch.py SITE --surface

A batch is a list of argument lists. It saves starting Python for each, and prints a list of
[status, stdout, stderr]. `--surface` prints what surface.py finds.
"""

import contextlib
import io
import json
import os
import runpy
import sys
from importlib.util import find_spec
from pathlib import Path

PACKAGES = ("apportion", "apportion_node", "apportion_broker", "apportion_orchestrator")


def use_only(site):
    sys.path[0] = os.environ["PYTHONPATH"] = site
    for name in PACKAGES:
        spec = find_spec(name)
        if spec is None or not Path(spec.origin).is_relative_to(site):
            raise ImportError(f"{name} would not come from {site}")


def captured(main, arguments):
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(arguments)
    return status, out.buffer.getvalue().decode(), err.buffer.getvalue().decode()


if __name__ == "__main__":
    use_only(sys.argv.pop(1))
    from apportion_orchestrator.cli import main

    if sys.argv[1:] == ["--batch"]:
        json.dump([captured(main, arguments) for arguments in json.load(sys.stdin)], sys.stdout)
    elif sys.argv[1:] == ["--surface"]:
        runpy.run_path(str(Path(__file__).with_name("surface.py")), run_name="__main__")
    else:
        sys.exit(main(sys.argv[1:]))
