"""The disks of disks.py fail as they are said to, and touch nothing else."""

import errno
import os

import pytest

import disks
import rig
from steps import MIB

DATA = b"x" * MIB


@pytest.fixture
def disk():
    if not disks.AVAILABLE:
        pytest.skip("needs root and loop devices")
    with rig.Federation() as fed:
        yield disks.Disk(fed.dir / "disk", fed.dir / "images")


def write_synced(path, data=DATA):
    with rig.opened(path) as fd:
        os.write(fd, data)
        os.fsync(fd)


def test_a_power_cut_keeps_only_what_was_synced(disk):
    write_synced(disk.point / "synced")
    (disk.point / "closed").write_bytes(DATA)
    disk.cut_power()
    assert not any(disk.point.iterdir())
    disk.boot()
    assert (disk.point / "synced").read_bytes() == DATA
    assert not (disk.point / "closed").exists()


def test_dropped_writes_stay_in_the_cache_and_spare_directories(disk):
    files = [disk.point / str(size) / "file" for size in (1, 5000, MIB)]
    with disk.dropping_writes():
        for path in files:
            path.parent.mkdir()
            path.write_bytes(DATA[: int(path.parent.name)])
        assert disk.sync() != 0
    assert disk.sync() == 0
    write_synced(disk.point / "later")
    assert [set(path.read_bytes()) for path in files] == [set(b"x")] * 3
    with disk.snapshot() as top:
        assert (top / "later").read_bytes() == DATA
        assert not any(b"x" in (top / path.relative_to(disk.point)).read_bytes() for path in files)
    disk.drop_caches()
    assert not any(b"x" in path.read_bytes() for path in files)


def test_a_full_disk_takes_nothing_until_it_is_freed(disk):
    with disk.full():
        assert rig.errno_of(write_synced, disk.point / "file", b"x" * 8192) == errno.ENOSPC
    write_synced(disk.point / "file")


def test_no_fault_reaches_the_filesystem_under_a_disk(disk):
    disk.cut_power()
    with pytest.raises(AssertionError, match="is not mounted"), disk.top():
        pass


@pytest.mark.parametrize("name", ["mdm", "site-a", "mnt"])
def test_one_machine_loses_power_and_the_others_run_on(on_disks, name):
    machines = on_disks("mdm", "site-a", "mnt", sites=["a"])
    mount = machines.fed.mount(options="access=agent")
    write_synced(mount.path / "file")
    others = {other: machines.pids(other) for other in machines.disks if other != name}
    machines.cut_power(name)
    machines.boot()
    assert (machines.fed.mount("mnt" if name == "mnt" else "new").path / "file").read_bytes() == DATA
    assert all(pids and machines.pids(other) == pids for other, pids in others.items())
