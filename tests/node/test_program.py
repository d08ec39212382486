"""The program behind `--exec`: its arguments, its failures, and the end of one that hangs."""

import json
import os
import select
import subprocess
import sys
import threading

import pytest

from apportion_node.device import program
from apportion_node.device.callback import NotTaken
from apportion_node.device.program import ExecProgram
from apportion_orchestrator.cli import build_parser, main
from tests.live import PATIENCE_S

# It and its child ignore SIGTERM, and hold a pipe open for as long as either lives.
HANGS = 'trap "" TERM; exec 3>"$0"; sleep 600 & echo up >&3; wait'


class Lifeline:
    def __init__(self, folder):
        self.path = str(folder / "pipe")
        os.mkfifo(self.path)
        self._end = os.open(self.path, os.O_RDONLY | os.O_NONBLOCK)

    def read(self):
        """Nothing, once all who wrote to it are gone."""
        assert select.select([self._end], [], [], PATIENCE_S)[0]
        return os.read(self._end, 100)


def test_it_gets_its_words_as_they_are_and_the_share_last(capfd):
    words = ["a b", "$HOME;*", "", "--c", "--", "--exec", "--broker", "-h"]
    show = [sys.executable, "-c", "import json, sys; print(json.dumps(sys.argv[1:]))"]
    args = build_parser().parse_args(["node", "a", "--cluster", "k", "--exec", *show, *words])
    assert (args.ids, args.cluster, args.broker) == (["a"], "k", None)
    ExecProgram(args.exec)(-6.0)
    assert json.loads(capfd.readouterr().out) == [*words, "-6"]


@pytest.mark.parametrize(
    ("script", "how"), [("exit 3", "exited with 3"), ("kill -9 $$", "was killed by signal 9")]
)
def test_one_that_fails_has_not_taken_the_share(script, how):
    with pytest.raises(NotTaken, match=f"`sh ... 6` {how}"):
        ExecProgram(["sh", "-c", script])(6)


def test_one_that_cannot_be_started_has_not_either(tmp_path):
    file = tmp_path / "set"
    file.write_text("no first line says how to run this")
    file.chmod(0o755)
    with pytest.raises(NotTaken, match="cannot run"):
        ExecProgram([str(file)])(6)


def test_one_that_hangs_is_ended_with_its_children(tmp_path, monkeypatch):
    line, clock = Lifeline(tmp_path), [0.0]
    monkeypatch.setattr(program, "now", lambda: clock[-1])
    monkeypatch.setattr(program, "TERM_SECONDS", 0.1)
    threading.Thread(target=lambda: line.read() and clock.append(11.0)).start()
    with pytest.raises(NotTaken, match="was ended after 11 s"):
        ExecProgram(["sh", "-c", HANGS, line.path])(6)
    assert line.read() == b""


def test_one_that_hangs_makes_way_for_the_last_fallback(tmp_path, monkeypatch):
    monkeypatch.setattr(program, "TERM_SECONDS", 0.1)
    line = Lifeline(tmp_path)
    hanging = ExecProgram(["sh", "-c", HANGS, line.path])
    hanging.grace = 3600
    threading.Thread(target=lambda: line.read() and hanging.make_way_for(0)).start()
    with pytest.raises(NotTaken, match="was ended after"):
        hanging(6)
    assert line.read() == b""


@pytest.mark.slow
def test_it_does_not_outlive_a_node_that_is_killed(tmp_path):
    line = Lifeline(tmp_path)
    code = "import sys; from apportion_node.device.program import ExecProgram;"
    code += "ExecProgram(sys.argv[1:])(6)"
    with subprocess.Popen([sys.executable, "-c", code, "sh", "-c", HANGS, line.path]) as node:
        try:
            assert line.read() == b"up\n"
        finally:
            node.kill()
    assert line.read() == b""


def test_what_a_successful_call_leaves_running_stays(tmp_path):
    line, gate = Lifeline(tmp_path), tmp_path / "gate"
    script = '(until [ -e "$1" ]; do sleep 0.01; done; echo alive) >"$0" &'
    ExecProgram(["sh", "-c", script, line.path, str(gate)])(6)
    gate.touch()
    assert line.read() == b"alive\n"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["a", "--exec"], "give the program to run"),
        (["a", "b", "--exec", "true"], "one agent's device, but 2 ids"),
        (["a", "--exec", "no-such-program"], "'no-such-program' was not found"),
        (["a", "--exec", "sh set.sh"], "leave out the quotes"),
        (["a", "--exec", "set.sh"], "write ./set.sh"),
        (["a", "--exec", "./set.sh"], "is not executable"),
        (["a", "--exec", "./"], "is a folder"),
        (["a", "--exec", "x" * 5000], "was not found"),
    ],
)
def test_a_wrong_command_is_refused_at_once(tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "set.sh").touch()
    assert main(["node", *words]) == 2
    assert message in capsys.readouterr().err
