"""Access times, synchronous writes and remounting."""

import errno
import os
import time

import pytest

import disks
import rig
from rig import errno_of, opened
from steps import UNHURRIED, committed_sizes, make_directory

pytestmark = pytest.mark.root
# The kernel's clock for file times lags.
TICK_NS = 20_000_000


def remount(fed, mount, options, **run):
    """As mount(8) does it: the helper gets the options that the kernel shows, and then the new ones."""
    shown = rig.run(
        "findmnt", "--noheadings", "--output", "OPTIONS", "--mountpoint", mount.path
    ).stdout.strip()
    return fed.run("atlasfs", fed.path, mount.path, "-o", f"{shown},remount,{options}", **run)


def moves_access_time(path, read):
    before = path.lstat()
    rig.wait_until(lambda: time.time_ns() > max(before.st_atime_ns, before.st_ctime_ns) + TICK_NS)
    read(path)
    after = path.lstat()
    assert (after.st_mtime_ns, after.st_ctime_ns) == (before.st_mtime_ns, before.st_ctime_ns)
    return after.st_atime_ns > before.st_atime_ns


def read_file(path, flags=0):
    with opened(path, os.O_RDONLY | flags) as fd:
        os.read(fd, 1)


def access_story(top):
    (top / "directory").mkdir()
    file = top / "file"
    file.write_bytes(b"data")
    seen = [moves_access_time(file, lambda path: read_file(path, os.O_NOATIME))]
    seen += [moves_access_time(file, read_file) for _ in range(2)]
    seen += [moves_access_time(top / "directory", os.listdir) for _ in range(2)]
    seen.append(moves_access_time(file, lambda path: os.close(os.open(path, os.O_WRONLY))))
    file.write_bytes(b"other")
    return [*seen, moves_access_time(file, read_file)]


@pytest.mark.skipif(not disks.AVAILABLE, reason="needs loop devices")
@pytest.mark.parametrize("options", ["", "relatime", "strictatime", "relatime,nodiratime", "atime,noatime"])
def test_access_times_are_off_unless_asked_for_and_then_as_on_ext4(fed, access, options):
    ext4 = disks.Disk(fed.dir / "ext4", fed.dir / "images").point
    rig.run("mount", "-o", f"remount,bind,{options or 'noatime'}", ext4)
    mount = fed.mount(options=f"{access},{options}")
    assert access_story(mount.path) == access_story(ext4)
    assert os.statvfs(mount.path).f_flag & ~(os.ST_NOSUID | os.ST_NODEV) == os.statvfs(ext4).f_flag
    assert (fed.mount("other").path / "file").stat().st_atime_ns == (mount.path / "file").stat().st_atime_ns


def test_a_mount_becomes_read_only_and_back(fed):
    mount = fed.mount(options="strictatime,noexec")
    file, flags = mount.path / "file", os.statvfs(mount.path).f_flag
    with opened(file) as fd:
        os.write(fd, b"data")
        assert "busy" in remount(fed, mount, "ro", check=False).stderr
    remount(fed, mount, "ro")
    assert os.statvfs(mount.path).f_flag == flags | os.ST_RDONLY
    assert errno_of(file.write_bytes, b"other") == errno_of(os.mkdir, mount.path / "d") == errno.EROFS
    assert not moves_access_time(file, read_file)
    remount(fed, mount, "rw")
    assert os.statvfs(mount.path).f_flag == flags
    assert [moves_access_time(file, read_file) for _ in range(2)] == [True, True]
    remount(fed, mount, "noatime")
    file.write_bytes(b"other")
    assert not moves_access_time(file, read_file)


def test_a_remount_refuses_what_it_cannot_change(fed):
    mount = fed.mount(options="timeout=30")
    for option in ("timeout=5", "access=agent", "allow_root"):
        result = remount(fed, mount, f"ro,{option}", check=False)
        assert (result.returncode, option in result.stderr) == (1, True)
    (mount.path / "file").write_bytes(b"data")
    # As from a line of fstab.
    remount(fed, mount, f"ro,timeout=30,cache={mount.cache},_netdev")
    assert os.statvfs(mount.path).f_flag & os.ST_RDONLY
    assert not moves_access_time(mount.path / "file", read_file)
    assert "not mounted" in fed.run("atlasfs", fed.path, fed.dir / "log", "-o", "remount", check=False).stderr


@pytest.mark.parametrize("how", ["O_DSYNC", "RWF_DSYNC", "sync"])
def test_a_synchronous_write_is_synced_when_it_returns(fed, how):
    """The kernel sends no fsync for a file that bypasses the page cache, as this one does."""
    top = make_directory(fed.mount(options=f"access=agent,{UNHURRIED},{'sync' if how == 'sync' else ''}"))
    with opened(top / "file", os.O_WRONLY | os.O_CREAT | (os.O_DSYNC if how == "O_DSYNC" else 0)) as fd:
        os.pwritev(fd, [b"data"], 0, os.RWF_DSYNC if how == "RWF_DSYNC" else 0)
        assert committed_sizes(fed) == {"file": 4}
