"""A reader that holds a file open sees later writes, whatever has been cached or moved, or gets ESTALE."""

import errno
import functools
import itertools
import mmap
import os
import time

import pytest

import rig
from rig import errno_of, opened, wait_until
from steps import KIB, MIB, contents_for

DATA = contents_for("f", 8 * MIB)


def test_ones_own_write_is_read_back_while_others_read_ahead(fed, access):
    path = fed.mount(options=access).path / "f"
    # In so small a file every read looks sequential.
    path.write_bytes(DATA[:MIB])
    with opened(path) as fd:
        os.fsync(fd)
    deadline = time.monotonic() + 3

    def scan():
        with opened(path, os.O_RDONLY | os.O_DIRECT) as fd, mmap.mmap(-1, 128 * KIB) as aligned:
            for offset in itertools.cycle(range(0, MIB, len(aligned))):
                if time.monotonic() > deadline:
                    return
                os.preadv(fd, [aligned], offset)

    def count(offset):
        with opened(path, os.O_RDWR | os.O_DIRECT) as fd, mmap.mmap(-1, 4 * KIB) as aligned:
            for number in itertools.count():
                aligned[:8] = wrote = b"%8d" % number
                os.pwrite(fd, aligned, offset)
                os.preadv(fd, [aligned], offset)
                assert aligned[:8] == wrote
                if time.monotonic() > deadline:
                    return

    rig.in_processes(scan, scan, scan, *(functools.partial(count, at * 4 * KIB) for at in (0, 100)))


def migrate(fed):
    fed.ctl("migrate", "/f", "--to", min({"a", "b"} - set(fed.json("where", "/f")["sites"])))


def parts(fed):
    return len(fed.json("where", "/f")["objects"])


@pytest.mark.parametrize("migrated_first", [False, True])
def test_a_reader_sees_writes_on_its_mount_after_the_file_is_spread(fed, access, migrated_first):
    path = fed.mount(options=access).path / "f"
    path.write_bytes(DATA)
    with opened(path, os.O_RDONLY) as reader:
        if migrated_first:
            migrate(fed)
        fed.ctl("policy", "set", "/", "spread=2")
        wait_until(lambda: fed.ctl("sync", check=False).returncode == 0 and parts(fed) == 2, 60, "spreading")
        assert (os.fstat(reader).st_size, path.read_bytes()) == (len(DATA), DATA)
        with opened(path, os.O_WRONLY | os.O_APPEND) as fd:
            os.write(fd, b"tail")
        with opened(path, os.O_WRONLY) as fd:
            os.write(fd, b"head")
        assert os.pread(reader, 9 * MIB, 0) == (changed := b"head" + DATA[4:] + b"tail")
    wait_until(
        lambda: fed.ctl("sync", check=False).returncode == 0 and parts(fed) == 2, 60, "spreading again"
    )
    assert fed.mount("other").path.joinpath("f").read_bytes() == changed
    fed.ctl("fsck")


@pytest.mark.parametrize("move", ["migrate", "spread"])
def test_a_follower_never_silently_misses_another_mounts_appends(fed, access, move):
    here, there = (fed.mount(name, access).path / "f" for name in ("here", "there"))
    here.write_bytes(DATA)
    with opened(here, os.O_RDONLY) as reader:
        if move == "migrate":
            migrate(fed)
        else:
            fed.ctl("policy", "set", "/", "spread=2")
            wait_until(
                lambda: fed.ctl("sync", check=False).returncode == 0 and parts(fed) == 2, 60, "spreading"
            )
        assert os.fstat(reader).st_size == len(DATA)
        with opened(there, os.O_WRONLY | os.O_APPEND) as fd:
            os.write(fd, b"tail")
        code = errno_of(os.fstat, reader)
        assert code == errno.ESTALE or (code, os.pread(reader, 100, len(DATA))) == (0, b"tail")
        assert here.read_bytes() == DATA + b"tail"
