"""A write that a site's disk has lost is reported, whoever saw the error first, until it is made good."""

import errno
import os
import stat

import pytest

import rig
from rig import errno_of, opened, wait_until
from steps import KIB, MIB, await_state, contents_for, fails, fill, incidents, read_all, write_durably
from tables import csv, objects, readings

SIZE = 40 * KIB
LOST = "has lost writes"


@pytest.fixture
def machines(on_disks):
    """Site a has a disk of its own, and takes all that is written below /d."""
    machines = on_disks("site-a", sites=["a", "b"], faults=True)
    machines.fed.ctl("config", "check_every=0", "backup_every=0")
    return machines


def directory_on_a(fed, options="", *policy):
    directory = fed.mount("mnt", options).path / "d"
    directory.mkdir()
    fed.ctl("policy", "set", "/d", "sites=a", *policy)
    return directory


def stored(fed, site="a"):
    """The objects of files in a site's directory."""
    return sorted((fed.site_root(site) / "atlasfs-objects").glob("[0-9]*/*"))


def lose_writes(machines, directory, count, size=SIZE):
    """Closes files whose bytes the disk drops. `sync -f` sees the error."""
    disk = machines["site-a"]
    with disk.dropping_writes():
        files = fill(directory, count, size)
        wait_until(lambda: sum(path.stat().st_size for path in stored(machines.fed)) >= count * size, 30)
        assert disk.sync() != 0
    return files


def unnamed(fed, files, *command):
    """Those of the files that a failure of the command does not name."""
    complaint = fails(fed, *command)
    return [name for name in files if f"/d/{name}: " not in complaint]


def await_failure(fed, files):
    """`sync` leaves out a file whose last close the kernel has not yet told the mount of."""
    wait_until(lambda: "open for writing" not in fed.ctl("sync", "/d", check=False).stderr, 30)
    assert unnamed(fed, files, "sync", "/d") == []


def restart(fed, *names):
    for name in names:
        fed.kill(name)
    fed.up()
    await_state(fed, "a", "up")


@pytest.mark.parametrize("access", ["", "access=agent"])
def test_sync_names_every_file_whose_error_syncfs_has_seen(machines, access):
    files = lose_writes(machines, directory_on_a(machines.fed, access), 24)
    await_failure(machines.fed, files)
    assert sum(LOST in text for text in incidents(machines.fed)) == 24


def test_the_failure_outlasts_retries_restarts_and_repairs(machines):
    fed = machines.fed
    directory = directory_on_a(fed, "access=agent")
    files = lose_writes(machines, directory, 6)
    await_failure(fed, files)
    restart(fed, "site-a", "mdm")
    machines["site-a"].drop_caches()
    for command in (["sync"], ["scrub"], ["fsck"], ["fsck", "--repair"], ["sync"]):
        assert unnamed(fed, files, *command) == [], command
    assert fed.json("status")["damaged_replicas"] == 6
    assert {errno_of((directory / name).read_bytes) for name in files} == {errno.EIO}

    for name, data in files.items():
        (directory / name).write_bytes(data)
    fed.ctl("sync")
    machines["site-a"].drop_caches()
    assert fed.json("scrub")["damaged"] == 0
    assert read_all(directory) == files


@pytest.mark.parametrize("size", [SIZE, 3 * MIB + 1])
def test_an_error_that_another_program_consumed_is_found(machines, size):
    files = lose_writes(machines, directory_on_a(machines.fed), 2, size)
    for path in stored(machines.fed):
        with opened(path, os.O_RDONLY) as fd:
            errno_of(os.fsync, fd)
    await_failure(machines.fed, files)


def test_the_catalog_remembers_what_the_disk_refused_to_record(machines):
    fed = machines.fed
    (fed.faults / "durable.mark.omit").touch()
    files = lose_writes(machines, directory_on_a(fed, "access=agent"), 2)
    await_failure(fed, files)
    machines["site-a"].drop_caches()
    restart(fed, "site-a")
    for command in (["scrub"], ["fsck", "--repair"], ["sync"]):
        assert unnamed(fed, files, *command) == [], command


@pytest.mark.parametrize("policy", ["replicas=2", "layout=packed"])
def test_lost_writes_are_neither_copied_nor_packed(machines, policy):
    fed = machines.fed
    files = lose_writes(machines, directory_on_a(fed, "access=agent"), 3)
    machines["site-a"].drop_caches()
    fed.ctl("policy", "set", "/d", "sites=a,b", policy)
    await_failure(fed, files)
    fails(fed, "migrate", "/d", "--to", "b")
    assert stored(fed, "b") == []


def test_accepting_saves_what_the_page_cache_still_has(machines):
    fed = machines.fed
    directory = directory_on_a(fed)
    with machines["site-a"].dropping_writes():
        data = contents_for("kept", 2 * MIB + 5)
        (directory / "kept").write_bytes(data)
        path = fed.site_root("a") / objects(fed, "/d/kept")[0]["path"]
        assert machines["site-a"].sync() != 0
    await_failure(fed, ["kept"])
    cached = path.read_bytes()
    fed.ctl("scrub", "--accept", "/d")
    fed.ctl("sync")
    machines["site-a"].drop_caches()
    assert fed.json("scrub")["damaged"] == 0
    assert (directory / "kept").read_bytes() == cached
    assert not path.stat().st_mode & stat.S_ISVTX


def test_a_failed_sync_of_a_sealed_object_is_settled_by_its_checksum(machines):
    fed = machines.fed
    write_durably(directory_on_a(fed) / "file")
    wait_until(lambda: "open for writing" not in fed.ctl("sync").stderr)
    (path,) = stored(fed)
    path.chmod(0o600 | stat.S_ISVTX)
    fed.ctl("fsck")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


@pytest.mark.parametrize("policy", ["replicas=1", "layout=packed"])
def test_copies_that_the_disk_drops_do_not_take_the_place_of_good_ones(machines, policy):
    fed = machines.fed
    directory = fed.mount().path / "d"
    directory.mkdir()
    fed.ctl("policy", "set", "/d", "sites=b", policy)
    files = fill(directory, 24, SIZE)
    fed.ctl("sync")
    with machines["site-a"].dropping_writes():
        fed.ctl("policy", "set", "/d", "sites=a,b")
        fails(fed, "migrate", "/d", "--to", "a")
    machines["site-a"].drop_caches()
    assert fed.json("scrub")["damaged"] == 0
    assert read_all(directory) == files


@pytest.mark.parametrize("policy", ["replicas=1", "layout=packed"])
def test_put_fails_and_leaves_no_file_that_is_wrong(machines, policy):
    fed = machines.fed
    directory = directory_on_a(fed, "", policy)
    source = fed.dir / "source"
    source.mkdir()
    files = fill(source, 20, SIZE)
    with machines["site-a"].dropping_writes():
        assert "/d/source/f00" in fails(fed, "put", source, "/d")
    assert read_all(directory / "source") == {}
    fed.ctl("put", source, "/d")
    machines["site-a"].drop_caches()
    assert read_all(directory / "source") == files


def test_chunks_that_the_disk_drops_are_made_again(machines):
    fed = machines.fed
    write_durably(directory_on_a(fed) / "a.csv", csv(readings(500)))
    wait_until(lambda: "open for writing" not in fed.ctl("sync").stderr)
    with machines["site-a"].dropping_writes():
        fed.ctl("policy", "set", "/d", "layout=records")
        assert "/d/a.csv" in fails(fed, "sync")
    wait_until(lambda: fed.ctl("sync", check=False).returncode == 0, 30)
    machines["site-a"].drop_caches()
    assert fed.json("scrub")["damaged"] == 0


@pytest.mark.parametrize("policy", ["replicas=1", "layout=packed"])
def test_a_hole_that_a_crash_has_left_is_reported(machines, policy):
    fed = machines.fed
    directory = directory_on_a(fed)
    # Sealing waits here, so that the objects are still without checksums at the crash.
    (fed.faults / "seal.sync.hold").touch()
    fill(directory, 2, SIZE)
    for name, offset in (("sparse", 3 * SIZE), ("long", 8 * MIB)):
        with opened(directory / name) as fd:
            os.pwrite(fd, b"end", offset)
    path = fed.site_root("a") / objects(fed, "/d/f0000")[0]["path"]
    fed.mounts[0].unmount()
    fed.kill("site-a")
    with opened(path, os.O_WRONLY) as fd:
        rig.fallocate(fd, rig.PUNCH_HOLE | rig.KEEP_SIZE, 4 * KIB, 8 * KIB)
    (fed.faults / "seal.sync.hold").unlink()
    restart(fed)
    fed.ctl("policy", "set", "/d", policy)
    fed.ctl("sync")
    assert [text.split()[0] for text in incidents(fed) if "before a crash" in text] == ["/d/f0000"]
