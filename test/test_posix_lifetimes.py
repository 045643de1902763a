"""Inodes from before their first name until after their last, as on a local filesystem."""

import errno
import mmap
import os
import stat
import time

import pytest

import rig
from kinds import AT_FDCWD, AT_SYMLINK_FOLLOW, KINDS, birth_ns, make_kind
from rig import RENAME_EXCHANGE, RENAME_NOREPLACE, errno_of, opened, renameat2

RENAME_WHITEOUT = 4
SET_NS = 1_000_000_000_123_456_789
USER = 1001
# The kernel's clock for file times lags.
TICK_NS = 20_000_000


def give_name(fd, path):
    rig.check_libc(
        rig.libc.linkat(AT_FDCWD, b"/proc/self/fd/%d" % fd, AT_FDCWD, os.fsencode(path), AT_SYMLINK_FOLLOW)
    )


@pytest.mark.parametrize("size", [10, 5 << 20])
def test_a_temporary_file_has_no_name_until_it_is_given_one(root, size):
    data = os.urandom(size)
    before = root.stat().st_mtime_ns
    with opened(root, os.O_TMPFILE | os.O_RDWR, 0o640) as fd:
        os.write(fd, data)
        status = os.fstat(fd)
        assert (status.st_nlink, status.st_size, status.st_mode) == (0, size, stat.S_IFREG | 0o640)
        assert (os.listdir(root), root.stat().st_mtime_ns) == ([], before)
        assert os.pread(fd, size, 0) == data
        give_name(fd, root / "named")
        assert os.fstat(fd).st_nlink == 1
        os.write(fd, b"more")
    assert (root / "named").read_bytes() == data + b"more"
    assert (root / "named").stat().st_ino == status.st_ino


def test_an_exclusive_temporary_file_cannot_be_named(root):
    with opened(root, os.O_TMPFILE | os.O_WRONLY | os.O_EXCL) as fd:
        assert errno_of(give_name, fd, root / "named") == errno.ENOENT
    assert os.listdir(root) == []


@pytest.mark.root
@pytest.mark.parametrize("kind", ["file", "directory"])
@pytest.mark.parametrize("target", ["free", "taken"])
def test_a_rename_can_leave_a_whiteout(root, kind, target):
    os.chown(root, USER, USER)
    (root / "d").mkdir(0o777)
    (root / "d").chmod(0o777)
    old, new = root / "old", root / "d/new"
    ino = make_kind(kind, old)
    os.chown(old, USER, USER)
    if target == "taken":
        make_kind(kind, new)
        assert errno_of(renameat2, old, new, RENAME_WHITEOUT | RENAME_NOREPLACE) == errno.EEXIST
        assert errno_of(renameat2, old, new, RENAME_WHITEOUT | RENAME_EXCHANGE) == errno.EINVAL
        assert old.stat().st_ino == ino
    rig.as_user(USER, renameat2, old, new, RENAME_WHITEOUT)
    left = old.lstat()
    assert (left.st_mode, left.st_rdev, left.st_nlink, left.st_uid) == (stat.S_IFCHR, 0, 1, USER)
    assert new.stat().st_ino == ino != left.st_ino
    assert (sorted(os.listdir(root)), root.stat().st_nlink) == (["d", "old"], 3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_birth_time_never_changes(root, kind):
    before = time.time_ns() - TICK_NS
    make_kind(kind, root / "old")
    born = birth_ns(root / "old")
    assert before <= born <= time.time_ns()
    os.utime(root / "old", ns=(SET_NS, SET_NS), follow_symlinks=False)
    os.rename(root / "old", root / "new")
    if kind == "file":
        (root / "new").write_bytes(b"other")
    assert birth_ns(root / "new") == born


def test_a_store_to_a_mapping_sets_the_times(root):
    path = root / "file"
    path.write_bytes(bytes(4096))
    os.utime(path, ns=(SET_NS, SET_NS))
    with opened(path) as fd, mmap.mmap(fd, 4096) as mapping:
        before = os.fstat(fd)
        rig.wait_until(lambda: time.time_ns() > before.st_ctime_ns + TICK_NS)
        mapping[0] = 1
    after = path.stat()
    assert after.st_mtime_ns > before.st_ctime_ns
    assert after.st_ctime_ns > before.st_ctime_ns


def test_a_time_that_is_set_after_a_store_to_a_mapping_stays(root):
    path = root / "file"
    path.write_bytes(bytes(4096))
    with opened(path) as fd:
        with mmap.mmap(fd, 4096) as mapping:
            mapping[0] = 1
            os.utime(fd, ns=(SET_NS, SET_NS))
        os.fsync(fd)
    assert path.read_bytes()[0] == 1
    assert path.stat().st_mtime_ns == SET_NS


def test_a_write_just_after_the_time_was_set_sets_it_again(root):
    with opened(root / "file") as fd:
        for _ in range(20):
            os.utime(fd, ns=(SET_NS, SET_NS))
            os.write(fd, b"x")
            os.fsync(fd)
            assert os.fstat(fd).st_mtime_ns > SET_NS
