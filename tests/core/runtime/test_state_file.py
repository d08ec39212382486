"""Saves on a real disk, whose syncs are made to hang or fail."""

import asyncio
import errno
import os
import stat
import threading

import pytest

from apportion.protocol.machine import Save
from apportion.protocol.wire.requests import Changes
from apportion.protocol.wire.stored import NodeMemory
from apportion.runtime import state_file
from apportion.runtime.state_file import StateFile, StateWriter


def holding(share):
    return NodeMemory(digest="d", serial=1, changes=Changes(max=16), held=share).encode()


@pytest.fixture
def file(tmp_path):
    file = StateFile(tmp_path, "c", "agent.a")
    file.write(holding(10))
    return file


def writing(file, script):
    async def run():
        answers = asyncio.Queue()
        writer = StateWriter(file, lambda save, *rest: answers.put_nowait((save.token, *rest)))
        async with asyncio.timeout(60):
            await script(writer, answers)
        await writer.close()

    asyncio.run(run())


def test_a_slow_sync_blocks_nothing_and_the_old_share_is_gone_before_it_ends(file, monkeypatch):
    free, sync = threading.Event(), os.fsync
    monkeypatch.setattr(os, "fsync", lambda handle: free.wait(60) and sync(handle))
    monkeypatch.setattr(state_file, "SAVE_SECONDS", 0.01)

    async def script(writer, answers):
        for token, share in ((1, 6), (2, 5), (3, 4)):
            writer.save(Save(holding(share), token=token, void=True))
        while (memory := file.read(NodeMemory)).held is not None:
            await asyncio.sleep(0.001)
        assert memory.changes.max == 16
        assert await answers.get() == (3, f"{file.path}: the disk does not answer", False)
        free.set()
        while await answers.get() != (3, None, False):
            pass

    writing(file, script)
    assert file.read(NodeMemory).held == 4


@pytest.mark.parametrize(
    ("fails", "code", "answer", "held"),
    [
        ("drafts", errno.ENOSPC, (True, True), None),
        ("folders", errno.EIO, (True, False), None),
        ("folders", errno.EINVAL, (False, False), 4),
        ("all", errno.EIO, (True, False), None),
    ],
    ids=["full", "the folder's sync", "a folder that has no sync", "every sync"],
)
def test_a_failure_is_told_and_leaves_no_old_share(file, monkeypatch, fails, code, answer, held):
    sync = os.fsync

    def fsync(handle):
        found = os.fstat(handle)
        kind = "folders" if stat.S_ISDIR(found.st_mode) else "drafts"
        if fails == "all" or (fails == kind and not os.path.samestat(found, file.path.stat())):
            raise OSError(code, os.strerror(code))
        sync(handle)

    async def script(writer, answers):
        writer.save(Save(holding(4), token=1, void=True))
        _, error, voided = await answers.get()
        assert (error == f"{file.path}: {os.strerror(code)}", voided) == answer

    monkeypatch.setattr(os, "fsync", fsync)
    writing(file, script)
    assert file.read(NodeMemory).held == held
