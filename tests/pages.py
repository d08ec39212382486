"""A reader who does what a page of the manual says, in a folder and on ports of the test's own.

| the page has                          | the reader                                             |
|---------------------------------------|--------------------------------------------------------|
| a `sh` block                          | runs it                                                |
| one whose lines end in `# terminal N` | starts each line in that terminal, and leaves it there |
| the words "Ctrl-C in terminal N"      | ends what runs there                                   |
| the words "type `X` in terminal N"    | types that line there                                  |
| a `console` block                     | runs each `$ ` line, and compares what it prints       |
| a block that starts `# NAME`          | saves it under that name                               |
| any other `python` block              | runs it, in the same session as those before           |
| a `text` block after that             | compares it with what that printed                     |
| any other `text` block                | waits until a terminal has printed those lines         |
| a `diff` block that starts `--- NAME` | edits that file                                        |

In an output, a line of `...` stands for any lines. What differs from run to run is not compared.
"""

import contextlib
import io
import os
import re
import runpy
import shlex
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from tests.live import APPORTION, PATIENCE_S, Part, wait_for
from tests.ports import reserved_port

ROOT = Path(__file__).parent.parent
STEP = re.compile(
    r"^```(\w*)\n(.*?)^```$|(Ctrl-C|(?<=[Tt]ype )`[\w ]+`)\s+in\s+terminal\s+(\d)",
    re.MULTILINE | re.DOTALL,
)
LOOK_AGAIN_S = 1  # each look starts a process
IN_A_TERMINAL = re.compile(r"^(.+?) +# terminal (\d)$", re.MULTILINE)
VARYING = re.compile(r"[\d.]+ s\b|revision \d+|after \d+ rounds|[\d,]+ link messages")
WITH_CANDIDATES = re.compile(r"^agent .* replicator\n(?:\w.*\n)+", re.MULTILINE)

# The pages rely on the default ports. These stand in for the commands, and add reserved ones.
APPORTION_ON_FREE_PORTS = """#!/bin/sh
case $1 in
  broker) set -- "$@" --port {broker} ;;
  dashboard) set -- "$@" --port {dashboard} --broker mqtt://127.0.0.1:{broker} ;;
  run) ;;
  *) export APPORTION_BROKER=mqtt://127.0.0.1:{broker} ;;
esac
exec {apportion} "$@"
"""
PYTHON_ON_A_FREE_PORT = '#!/bin/sh\nAPPORTION_BROKER=mqtt://127.0.0.1:{broker} exec {python} "$@"\n'


class Step(NamedTuple):
    kind: str
    text: str


def steps_of(page, heading=None):
    """The steps of a page, or of its section with this heading."""
    text = (ROOT / page).read_text()
    if heading:
        text = text.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return [Step(kind or key, code or number) for kind, code, key, number in STEP.findall(text)]


def shows(shown, printed):
    """Whether a page's output stands for what a command printed."""
    lines = _steady(shown).splitlines()
    pattern = "".join(r"(?:.*\n)*" if line == "..." else re.escape(line) + r"\n" for line in lines)
    return re.fullmatch(pattern, _steady(printed)) is not None


def _steady(output):
    """Times, counts and the replicator's column depend on the order in which messages arrive."""
    output = WITH_CANDIDATES.sub(lambda table: re.sub(r" +\S+\n", "\n", table[0]), output)
    return VARYING.sub("_", output)


class Reader:
    def __init__(self, folder):
        self.folder, self.terminals, self._parts = folder, {}, []
        self.broker_port, self.dashboard_port = reserved_port(), reserved_port()
        self._session, self._printed = {}, None
        (folder / "examples").symlink_to(ROOT / "examples")
        commands = folder / "bin"
        commands.mkdir()
        for name, script in (
            ("apportion", APPORTION_ON_FREE_PORTS),
            ("python", PYTHON_ON_A_FREE_PORT),
        ):
            (commands / name).write_text(
                script.format(
                    apportion=shlex.join(APPORTION),
                    python=shlex.quote(sys.executable),
                    broker=self.broker_port,
                    dashboard=self.dashboard_port,
                )
            )
            (commands / name).chmod(0o755)
        path = f"{commands}{os.pathsep}{os.environ['PATH']}"
        self._options = {"cwd": folder, "env": {**os.environ, "PATH": path}}

    def __enter__(self):
        return self

    def __exit__(self, error_type, *_):
        for terminal in list(reversed(self.terminals)):
            self._interrupt(terminal)
        for part in self._parts:
            print(f"--- {part.log_path.name}\n{part.log[-5000:]}")
        assert error_type or not any("Traceback" in part.log for part in self._parts)

    def follow(self, step):
        first, _, rest = step.text.partition("\n")
        printed, self._printed = self._printed, None
        if step.kind == "Ctrl-C":
            self._interrupt(step.text)
        elif step.kind.startswith("`"):
            keyboard = self.terminals[step.text].process.stdin
            keyboard.write(f"{step.kind.strip('`')}\n".encode())
        elif step.kind == "text" and printed is not None:
            assert shows(step.text, printed), f"expected\n{step.text}and not\n{printed}"
        elif step.kind == "text":
            for line in _steady(step.text).splitlines():
                wait_for(partial(self._has_printed, line.strip()), f"a terminal to print {line}")
        elif first.startswith("# "):
            (self.folder / first.removeprefix("# ")).write_text(step.text)
        elif step.kind == "python":
            self._printed = self.run_python(step.text)
        elif step.kind == "diff":
            self._edit(self.folder / first.removeprefix("--- "), rest)
        elif step.kind == "console":
            for entry in re.split(r"^\$ ", step.text, flags=re.MULTILINE)[1:]:
                self._compare(*entry.split("\n", 1))
        elif IN_A_TERMINAL.match(first):
            for line in step.text.splitlines():
                self._start(*IN_A_TERMINAL.match(line).groups())
        else:
            assert step.kind == "sh", f"no reader knows what to do with {step}"
            done = self.run(step.text)
            assert done.returncode == 0, done.stdout

    def run(self, commands):
        return subprocess.run(
            ["sh", "-ec", commands],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=2 * PATIENCE_S,
            **self._options,
        )

    def run_python(self, code):
        """In this process, which has done the slow imports already. Returns what it prints."""
        with (
            mock.patch.dict(os.environ, APPORTION_BROKER=f"mqtt://127.0.0.1:{self.broker_port}"),
            contextlib.chdir(self.folder),
            contextlib.redirect_stdout(io.StringIO()) as output,
        ):
            Path("block.py").write_text(code)
            self._session = runpy.run_path("block.py", self._session)
        return output.getvalue()

    def _has_printed(self, line):
        return any(line in _steady(part.log) for part in self.terminals.values())

    def _compare(self, command, shown):
        """A look at the cluster is repeated, as a reader would who was too quick. No other is."""
        printed = []

        def agrees():
            time.sleep(LOOK_AGAIN_S if printed else 0)
            printed.append(self.run(command).stdout)
            return shows(shown, printed[-1])

        def complaint():
            return f"`{command}` to print\n{shown}and not\n{printed[-1]}"

        if command.startswith(("apportion status", "cat ")):
            wait_for(agrees, complaint)
        else:
            assert agrees(), f"expected {complaint()}"

    def _start(self, command, terminal):
        assert terminal not in self.terminals, f"terminal {terminal} is in use"
        log = self.folder / f"{len(self._parts)}-terminal-{terminal}.log"
        shell = ["sh", "-c", f"trap exit TERM; {command}"]  # so that it ends after its command
        keyboard = {"stdin": subprocess.PIPE, "bufsize": 0}
        self._parts.append(Part(shell, log, start_new_session=True, **keyboard, **self._options))
        self.terminals[terminal] = self._parts[-1]
        if command == "apportion broker":
            self._parts[-1].says("is ready")

    def _interrupt(self, terminal):
        """SIGTERM stands for Ctrl-C, which a test that runs in the background may be deaf to."""
        part = self.terminals.pop(terminal)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(part.process.pid, signal.SIGTERM)
        part.wait()
        part.process.stdin.close()

    def _edit(self, file, diff):
        text = file.read_text()
        for hunk in re.split(r"^@@.*\n", diff, flags=re.MULTILINE):
            lines = hunk.splitlines(keepends=True)
            old, new = ("".join(line[1:] for line in lines if line[0] != mark) for mark in "+-")
            assert text.count(old) == 1, f"{file.name} should have this once:\n{old}"
            text = text.replace(old, new)
        file.write_text(text)
