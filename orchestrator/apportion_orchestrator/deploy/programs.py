"""The users' programs that nodes run with `--exec`: who runs which, and what is shipped."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field

from apportion.files.readers.limits import ReadError
from apportion.files.readers.text import read_bytes
from apportion.model.agent import Entry
from apportion.model.errors import InputError
from apportion.model.fields import Key, Model
from apportion.model.names import key_of
from apportion.model.wording import quote

MAX_COMMAND_BYTES = 10_000

# How a script begins, and a binary for Linux or for macOS.
_PROGRAM_MARKS = (b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe")


def _check_words(words: tuple[str, ...]) -> tuple[str, ...]:
    if not words or not words[0]:
        raise ValueError("give the program to run, and any arguments after it")
    try:
        command = " ".join(words).encode()
    except UnicodeEncodeError:
        raise ValueError("the program or an argument is not UTF-8 text") from None
    if b"\0" in command or len(command) > MAX_COMMAND_BYTES:
        raise ValueError(f"a command has at most {MAX_COMMAND_BYTES:,} bytes, and none is 0")
    return words


class ExecCommand(Model):
    """One that is `shipped` is a file on this machine, and the agent's folder gets a copy."""

    words: Annotated[tuple[str, ...], AfterValidator(_check_words)]
    shipped: bool = False

    @classmethod
    def given(cls, words: Sequence[str]) -> "ExecCommand":
        """A relative path could mean nothing on another machine, so it means a file on this one."""
        try:
            first, *arguments = _check_words(tuple(words))
            if Path(first).is_absolute() or os.sep not in first:
                return cls(words=(first, *arguments))
            return cls(words=_check_words((str(Path(first).absolute()), *arguments)), shipped=True)
        except ValueError as error:
            raise InputError(f"--exec: {error}") from None

    @cached_property
    def content(self) -> bytes:
        """Read on every run, as the scenario is, so that an edit reaches the folders."""
        path = Path(self.words[0])
        try:
            content = read_bytes(path)
        except ReadError as error:
            raise InputError(f"--exec: {path}: {error}; name another, or give --no-exec") from None
        if not content.startswith(_PROGRAM_MARKS):
            raise InputError(f"--exec: {path} is no program; begin a script with #!/bin/sh or such")
        if content.startswith(b"#!") and content.partition(b"\n")[0].endswith(b"\r"):
            raise InputError(f"--exec: {path} has Windows line endings, with which it cannot start")
        return content


class ExecCommands(Model):
    """`everyone` goes for each agent that is not listed and has no `device`, future ones too."""

    everyone: ExecCommand | None = None
    agents: dict[Key, ExecCommand | None] = Field(default_factory=dict)

    def of(self, entry: Entry) -> ExecCommand | None:
        return None if entry.device else self.agents.get(key_of(entry.id), self.everyone)

    def changed(
        self, program: ExecCommand | None, names: Sequence[str], entries: Mapping[str, Entry]
    ) -> "ExecCommands":
        """With this program, or none, for the named agents. No names stand for all."""
        if not names:
            if program and all(entry.device for entry in entries.values()):
                raise InputError("--exec: every agent has a `device`, and so runs no program")
            return ExecCommands(everyone=program)
        for name in names:
            if key_of(name) not in entries:
                raise InputError(f"--for: the scenario has no agent {quote(name)}")
            if program and entries[key_of(name)].device is not None:
                raise InputError(f"--for: {quote(name)} has a `device`, and so runs no program")
        chosen = dict.fromkeys(map(key_of, names), program)
        return ExecCommands(everyone=self.everyone, agents=self.agents | chosen)
