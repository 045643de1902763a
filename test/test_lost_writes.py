"""When a site restarts, loses power, fails or fills up, writes arrive all the same, or fsync fails."""

import contextlib
import errno
import fcntl
import os
import signal
from pathlib import Path

import pytest

import rig
from rig import errno_of, opened, wait_until
from steps import (
    KIB,
    MIB,
    await_state,
    committed_sizes,
    contents_for,
    frozen,
    incidents,
    make_directory,
    small_sites,
    write_durably,
)

AGENT = "access=agent"


@pytest.fixture
def site(on_disks):
    """One site on a disk of its own, where an open file is synced only by fsync."""
    machines = on_disks("site-a", sites=["a"], faults=True)
    for step in ("session.idle_sync", "writer.idle_sync"):
        (machines.fed.faults / f"{step}.omit").touch()
    return machines


def reboot(site):
    site.cut_power("site-a")
    site.boot()
    await_state(site.fed, "a", "up")


def cut_object(fed, size):
    """Does for certain what a power cut may do to the one object."""
    (replica,) = fed.site_root("a").glob("atlasfs-objects/*/*")
    fed.kill("site-a")
    os.truncate(replica, size)
    fed.up()


def restart_agent(fed):
    fed.kill("site-a")
    fed.up()


def await_arrival(file):
    """A read waits for the writes before it, and tells no other client of them."""
    file(os.posix_fadvise, 0, 0, os.POSIX_FADV_DONTNEED)
    assert isinstance(file(os.pread, 1, 0), bytes)


def set_append(fd):
    fcntl.fcntl(fd, fcntl.F_SETFL, os.O_APPEND)


def read_anew(fed, name):
    return (fed.mount("other", AGENT).path / name).read_bytes()


@pytest.mark.parametrize("synced_first", [True, False])
@pytest.mark.parametrize("appends", [True, False])
def test_writes_that_a_site_lost_are_sent_again(site, hold, synced_first, appends):
    data = contents_for("f", 8 * MIB)
    file = hold(site.fed.mount(options=AGENT).path / "f")
    if appends:
        file(set_append)
    file(os.write, data[:MIB])
    if synced_first:
        file(os.fsync)
    file(os.write, data[MIB : 7 * MIB])
    await_arrival(file)
    if appends:
        # A power cut may also leave zeros in their place, and such appends count as lost.
        cut_object(site.fed, 3 * MIB + 5 if synced_first else 0)
    else:
        reboot(site)
    assert [file(os.write, data[7 * MIB :]), file(os.fsync), file(os.close)] == [MIB, None, None]
    reboot(site)
    assert read_anew(site.fed, "f") == data


def test_overwrites_are_sent_again_in_order_before_a_read(site, hold):
    data = bytearray(contents_for("f", 5 * MIB))
    file = hold(site.fed.mount(options=AGENT).path / "f")
    file(os.write, data)
    file(os.fsync)
    for number, offset in enumerate([0, 3 * KIB, 2 * MIB, KIB, 5 * MIB - 1]):
        data[offset : offset + 4 * KIB] = piece = contents_for(number, 4 * KIB)
        file(os.pwrite, piece, offset)
    await_arrival(file)
    reboot(site)
    assert file(os.pread, 6 * MIB, 0) == data
    assert file(os.fsync) is None
    assert read_anew(site.fed, "f") == data


def test_a_truncation_is_not_undone_by_a_power_cut(site, hold):
    file = hold(site.fed.mount(options=AGENT).path / "f")
    file(os.write, b"x" * MIB)
    file(os.fsync)
    file(os.ftruncate, 10)
    reboot(site)
    assert [file(os.pwrite, b"y", 20), file(os.fsync)] == [1, None]
    assert read_anew(site.fed, "f") == b"x" * 10 + bytes(10) + b"y"


def close_a_copy(fd):
    os.close(os.dup(fd))


def test_writes_that_others_may_have_seen_are_checked_and_not_sent_again(fed, hold):
    fed.ctl("policy", "set", "/", "sites=a")
    first, second = fed.mount("first", AGENT).path, fed.mount("second", AGENT).path
    kept, overwritten = hold(first / "kept"), hold(first / "overwritten")
    for file in (kept, overwritten):
        file(os.fsync)
        file(os.write, b"older")
        file(close_a_copy)
    with opened(second / "overwritten") as fd:
        os.write(fd, b"newer")
        os.fsync(fd)
    restart_agent(fed)
    assert kept(os.fsync) is None
    overwritten(os.fsync)
    assert [(second / name).read_bytes() for name in ("kept", "overwritten")] == [b"older", b"newer"]


def test_a_loss_that_cannot_be_mended_fails_every_later_fsync(site, hold):
    path = site.fed.mount(options=AGENT).path / "f"
    file = hold(path)
    file(os.write, contents_for("f", 5 * MIB))
    file(close_a_copy)
    cut_object(site.fed, MIB)
    assert [file(os.fsync), file(os.fsync), file(os.write, b"more"), file(os.fsync)] == ["EIO"] * 4
    with opened(path, os.O_WRONLY | os.O_TRUNC) as fd:
        os.write(fd, b"anew")
        os.fsync(fd)
    assert [file(os.fsync), file(os.close)] == ["EIO", "EIO"]
    assert read_anew(site.fed, "f") == b"anew"


def test_a_small_file_that_its_site_lost_is_sent_again_by_fsync(site, hold):
    top = make_directory(site.fed.mount(options=AGENT))
    file = hold(top / "f")
    file(os.write, b"sent in a bundle")
    file(close_a_copy)
    wait_until(lambda: committed_sizes(site.fed) == {"f": 16}, what="the file to be sent")
    cut_object(site.fed, 0)
    assert [file(os.write, b"!"), file(os.fsync)] == [1, None]
    assert read_anew(site.fed, "d/f") == b"sent in a bundle!"


def test_fsync_by_a_later_open_notices_that_the_object_is_short(site):
    path = site.fed.mount(options=AGENT).path / "f"
    with opened(path) as fd:
        os.write(fd, contents_for("f", 5 * MIB))
    with opened(path, os.O_RDONLY) as fd:
        cut_object(site.fed, MIB)
        # The manager may be the first to notice, and then takes the file as its site has it.
        assert errno_of(os.fsync, fd) == errno.EIO or "was not synced" in " ".join(incidents(site.fed))


@pytest.mark.parametrize("options", [AGENT, "", "nopassthrough"])
def test_a_sync_that_failed_keeps_failing_whoever_saw_it_first(site, hold, options):
    disk = site["site-a"]
    file = hold(site.fed.mount(options=options).path / "f")
    file(os.fsync)
    with disk.dropping_writes():
        file(os.write, contents_for("f", 64 * KIB))
        await_arrival(file)
        disk.sync()
        (replica,) = site.fed.site_root("a").glob("atlasfs-objects/*/*")
        with opened(replica, os.O_RDONLY) as fd:
            errno_of(os.fsync, fd)
    disk.drop_caches()
    assert file(os.fsync) in ("EIO", "ENOSPC")
    assert file(os.fsync) == "EIO"


def test_a_long_file_is_synced_as_it_grows_and_not_kept_in_memory(fed):
    mount = fed.mount(options=AGENT)
    block = contents_for("f", MIB)
    with opened(mount.path / "f") as fd:
        for _ in range(300):
            os.write(fd, block)
    status = dict(line.split(":") for line in Path(f"/proc/{mount.pid}/status").read_text().splitlines())
    assert rig.SANITIZED or int(status["VmHWM"].split()[0]) * KIB < 250 * MIB


@pytest.mark.root
@pytest.mark.parametrize("flags", [0, os.O_APPEND])
def test_full_sites_leave_a_correct_prefix(flags):
    data = contents_for("f", 100 * MIB)
    with small_sites(a=40, b=40) as fed:
        path = fed.mount(options=AGENT).path / "f"
        fd = os.open(path, os.O_WRONLY | os.O_CREAT | flags)
        codes = [errno_of(os.write, fd, data[at : at + MIB]) for at in range(0, len(data), MIB)]
        assert (codes[-1], errno_of(os.fsync, fd), errno_of(os.close, fd)) == (errno.ENOSPC,) * 3
        found = path.read_bytes()
        assert len(found) > 60 * MIB
        assert data.startswith(found)
        wait_until(lambda: fed.ctl("sync", check=False).returncode == 0, 30, "the file to be sealed")
        assert data.startswith(later := read_anew(fed, "f"))
        assert len(later) >= len(found)


def test_a_closed_file_is_not_called_damaged_if_its_commit_came_after_the_power_cut(site):
    fed, data = site.fed, contents_for("f", 12 * KIB)
    mount = fed.mount(options=AGENT)
    (mount.path / "d").mkdir()
    # This one leaves the mount with a lease and all else that it needs to make a file by itself.
    write_durably(mount.path / "d/first", b"1")
    os.kill(fed.pid("mdm"), signal.SIGSTOP)
    (mount.path / "d/f").write_bytes(data)
    objects = fed.site_root("a") / "atlasfs-objects"
    wait_until(lambda: len(data) in [path.stat().st_size for path in objects.glob("[0-9]*/*")], 30)
    with frozen(mount.pid):
        site.cut_power("site-a", "mdm")
        site.boot()
    with opened(mount.path / "d", os.O_RDONLY) as directory:
        os.fsync(directory)
    fed.ctl("sync")
    assert data.startswith(read_anew(fed, "d/f"))


def test_a_write_past_what_the_sites_filesystem_allows_fails_at_once(fed):
    with opened(fed.site_root("a") / "probe", os.O_WRONLY | os.O_CREAT) as fd:
        expected = errno_of(os.pwrite, fd, b"far", 1 << 48)
    (fed.site_root("a") / "probe").unlink()
    path = fed.mount(options="access=agent").path / "f"
    write_durably(path, data := contents_for("f", 5 * MIB))
    with contextlib.suppress(OSError), opened(path, os.O_WRONLY) as fd:
        code = errno_of(os.pwrite, fd, b"far", 1 << 48)
    assert code == expected
    with open(fed.mount("other").path / "f", "rb") as file:
        assert file.read(len(data)) == data
