"""Permissions, times and extended attributes behave as on a local filesystem."""

import errno
import os
import stat
import time

import pytest

from rig import as_user, check_libc, errno_of, libc, opened

ALICE, BOB, TEAM = 60001, 60002, 60010
ATIME_NS, MTIME_NS = 1_000_000_000_123_456_789, 1_100_000_000_987_654_321

# The kernel stamps files from a clock that advances once a tick, at worst every 10 ms.
CLOCK_TICK_S = 0.02


def make_file(path, mode, uid=-1, gid=-1):
    path.write_bytes(b"contents")
    os.chown(path, uid, gid)
    path.chmod(mode)
    return path


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def append(path):
    with opened(path, os.O_WRONLY | os.O_APPEND) as fd:
        os.write(fd, b"more")


def times_changed_by(action, path):
    """Which of "mtime" and "ctime" `action` advances on `path`."""
    before = path.stat()
    time.sleep(CLOCK_TICK_S)
    action()
    after = path.stat()
    assert after.st_mtime_ns >= before.st_mtime_ns
    assert after.st_ctime_ns >= before.st_ctime_ns
    return {t for t in ("mtime", "ctime") if getattr(after, f"st_{t}_ns") != getattr(before, f"st_{t}_ns")}


@pytest.mark.root
def test_mode_bits_apply_to_owner_group_and_others(root):
    path = make_file(root / "file", 0o640, ALICE, TEAM)

    def attempts():
        return [errno_of(os.open, path, flags) for flags in (os.O_RDONLY, os.O_WRONLY)]

    assert as_user(ALICE, attempts) == [0, 0]
    assert as_user(BOB, attempts, groups=[TEAM]) == [0, errno.EACCES]
    assert as_user(BOB, attempts) == [errno.EACCES, errno.EACCES]


@pytest.mark.root
def test_directory_permissions_guard_its_names(root):
    path = make_file(root / "file", 0o666)
    assert as_user(BOB, errno_of, os.unlink, path) == errno.EACCES
    assert as_user(BOB, errno_of, os.mkdir, root / "dir") == errno.EACCES
    root.chmod(0o711)
    assert as_user(BOB, errno_of, os.listdir, root) == errno.EACCES
    assert as_user(BOB, path.read_bytes) == b"contents"
    root.chmod(0o700)
    assert as_user(BOB, errno_of, os.stat, path) == errno.EACCES


@pytest.mark.root
def test_only_the_owner_changes_attributes(root):
    path = make_file(root / "file", 0o666, ALICE, ALICE)
    assert as_user(BOB, errno_of, os.chmod, path, 0o600) == errno.EPERM
    assert as_user(BOB, errno_of, os.utime, path, (1, 1)) == errno.EPERM
    assert as_user(BOB, errno_of, os.utime, path) == 0
    assert as_user(ALICE, errno_of, os.chown, path, BOB, -1) == errno.EPERM
    assert as_user(ALICE, errno_of, os.chown, path, -1, TEAM) == errno.EPERM
    as_user(ALICE, os.chown, path, -1, TEAM, groups=[TEAM])
    assert (path.stat().st_uid, path.stat().st_gid) == (ALICE, TEAM)


@pytest.mark.root
def test_new_names_belong_to_their_creator_under_its_umask(root):
    def create():
        os.umask(0o027)
        (root / "file").write_bytes(b"data")
        (root / "dir").mkdir()
        (root / "link").symlink_to("file")

    root.chmod(0o777)
    as_user(ALICE, create)
    assert [(path.lstat().st_uid, path.lstat().st_gid) for path in root.iterdir()] == [(ALICE, ALICE)] * 3
    assert (mode_of(root / "file"), mode_of(root / "dir")) == (0o640, 0o750)


@pytest.mark.root
def test_sticky_directory_protects_the_files_of_others(root):
    root.chmod(0o1777)
    path = make_file(root / "file", 0o666, ALICE, ALICE)
    assert as_user(BOB, errno_of, os.unlink, path) == errno.EPERM
    assert as_user(BOB, errno_of, os.rename, path, root / "taken") == errno.EPERM
    assert as_user(ALICE, errno_of, os.unlink, path) == 0


@pytest.mark.root
def test_setgid_directory_hands_down_its_group(root):
    os.chown(root, -1, TEAM)
    root.chmod(0o2777)
    as_user(ALICE, (root / "file").touch)
    as_user(ALICE, (root / "dir").mkdir)
    assert [(root / name).stat().st_gid for name in ("file", "dir")] == [TEAM, TEAM]
    assert (mode_of(root / "file"), mode_of(root / "dir")) == (0o644, 0o2755)


@pytest.mark.root
@pytest.mark.parametrize(
    "change",
    [
        append,
        lambda path: os.truncate(path, 2),
        lambda path: os.close(os.open(path, os.O_WRONLY | os.O_TRUNC)),
    ],
    ids=["write", "truncate", "open-trunc"],
)
def test_change_by_a_user_clears_setuid_and_setgid(root, change):
    path = make_file(root / "file", 0o6777, ALICE, ALICE)
    as_user(BOB, change, path)
    assert mode_of(path) == 0o777


@pytest.mark.root
@pytest.mark.parametrize(("groups", "left"), [((), 0o666), ((ALICE,), 0o2666)], ids=["outsider", "member"])
def test_setgid_without_execute_outlasts_only_a_change_by_its_group(root, groups, left):
    def allocate(path):
        with opened(path, os.O_WRONLY) as fd:
            os.posix_fallocate(fd, 0, 4096)

    for number, change in enumerate([append, allocate, lambda path: os.truncate(path, 1)]):
        path = make_file(root / str(number), 0o6666, ALICE, ALICE)
        as_user(BOB, change, path, groups=groups)
        assert mode_of(path) == left, number


@pytest.mark.root
def test_setuid_outlasts_a_write_by_root_but_not_chown(root):
    path = make_file(root / "file", 0o6755)
    append(path)
    assert mode_of(path) == 0o6755
    os.chown(path, ALICE, ALICE)
    assert mode_of(path) == 0o755


def test_file_created_read_only_can_be_written_by_its_creator(root):
    with opened(root / "file", mode=0o444) as fd:
        os.write(fd, b"written once")
        os.ftruncate(fd, 7)
    assert ((root / "file").read_bytes(), mode_of(root / "file")) == (b"written", 0o444)


def test_times_keep_their_nanoseconds(root):
    (root / "file").write_bytes(b"data")
    (root / "dir").mkdir()
    (root / "link").symlink_to("missing")
    for name in ("file", "dir", "link"):
        os.utime(root / name, ns=(ATIME_NS, MTIME_NS), follow_symlinks=False)
        status = (root / name).lstat()
        assert (status.st_atime_ns, status.st_mtime_ns) == (ATIME_NS, MTIME_NS)


def test_times_reach_before_1970_and_past_2038(root):
    path = make_file(root / "file", 0o644)
    for nanoseconds in (-86_400_000_000_001, 0, 2**32 * 10**9 + 5):
        os.utime(path, ns=(nanoseconds, nanoseconds))
        assert path.stat().st_mtime_ns == nanoseconds


def test_time_set_before_close_survives_it(root):
    with opened(root / "file") as fd:
        os.write(fd, bytes(100_000))
        os.utime(fd, ns=(ATIME_NS, MTIME_NS))
    assert (root / "file").stat().st_mtime_ns == MTIME_NS
    assert (root / "file").read_bytes() == bytes(100_000)
    assert (root / "file").stat().st_mtime_ns == MTIME_NS


def test_write_after_setting_the_time_advances_it(root):
    with opened(root / "file") as fd:
        os.utime(fd, ns=(ATIME_NS, MTIME_NS))
        os.write(fd, b"data")
    assert (root / "file").stat().st_mtime == pytest.approx(time.time(), abs=60)


def test_changing_contents_advances_mtime_and_ctime(root):
    path = make_file(root / "file", 0o644)
    assert times_changed_by(lambda: append(path), path) == {"mtime", "ctime"}
    assert times_changed_by(lambda: os.truncate(path, 3), path) == {"mtime", "ctime"}
    assert times_changed_by(lambda: path.write_bytes(b""), path) == {"mtime", "ctime"}


def test_changing_attributes_advances_only_ctime(root):
    path = make_file(root / "file", 0o644)
    assert times_changed_by(lambda: path.chmod(0o600), path) == {"ctime"}
    assert times_changed_by(lambda: os.setxattr(path, "user.key", b"value"), path) == {"ctime"}
    assert times_changed_by(lambda: os.link(path, root / "link"), path) == {"ctime"}
    assert times_changed_by(lambda: os.rename(root / "link", root / "moved"), path) == {"ctime"}
    assert times_changed_by((root / "moved").unlink, path) == {"ctime"}


def test_opening_and_reading_advance_neither_time(root):
    path = make_file(root / "file", 0o644)
    assert times_changed_by(path.read_bytes, path) == set()
    assert times_changed_by(lambda: os.close(os.open(path, os.O_RDWR)), path) == set()


def test_changing_names_advances_the_times_of_their_directory(root):
    assert times_changed_by((root / "file").touch, root) == {"mtime", "ctime"}
    assert times_changed_by(lambda: append(root / "file"), root) == set()
    assert times_changed_by(lambda: os.rename(root / "file", root / "moved"), root) == {"mtime", "ctime"}
    assert times_changed_by((root / "moved").unlink, root) == {"mtime", "ctime"}


def test_extended_attributes_hold_any_value(root):
    values = {"user.empty": b"", "user.binary": bytes(range(256)), "user.\udcff": b"odd name"}
    for path in (make_file(root / "file", 0o644), root):
        for name, value in values.items():
            os.setxattr(path, name, value)
        names = [name for name in os.listxattr(path) if name.startswith("user.")]
        assert {name: os.getxattr(path, name) for name in names} == values


def test_extended_attribute_flags_create_and_replace(root):
    assert errno_of(os.setxattr, root, "user.key", b"0", os.XATTR_REPLACE) == errno.ENODATA
    os.setxattr(root, "user.key", b"1", os.XATTR_CREATE)
    assert errno_of(os.setxattr, root, "user.key", b"2", os.XATTR_CREATE) == errno.EEXIST
    assert os.getxattr(root, "user.key") == b"1"
    os.setxattr(root, "user.key", b"3", os.XATTR_REPLACE)
    assert os.getxattr(root, "user.key") == b"3"


def test_removed_extended_attribute_is_gone(root):
    os.setxattr(root, "user.key", b"value")
    os.removexattr(root, "user.key")
    assert "user.key" not in os.listxattr(root)
    assert errno_of(os.getxattr, root, "user.key") == errno.ENODATA
    assert errno_of(os.removexattr, root, "user.key") == errno.ENODATA


def test_extended_attribute_tells_its_size_and_refuses_a_short_buffer(root):
    os.setxattr(root, "user.key", b"twelve bytes")
    path, short = os.fsencode(root), bytes(4)
    assert libc.getxattr(path, b"user.key", None, 0) == 12
    assert errno_of(check_libc, libc.getxattr(path, b"user.key", short, len(short))) == errno.ERANGE
    assert errno_of(check_libc, libc.listxattr(path, short, len(short))) == errno.ERANGE


@pytest.mark.root
def test_extended_attributes_obey_permissions(root):
    path = make_file(root / "file", 0o644)
    os.setxattr(path, "user.key", b"value")
    assert as_user(BOB, os.getxattr, path, "user.key") == b"value"
    assert as_user(BOB, errno_of, os.setxattr, path, "user.key", b"other") == errno.EACCES
