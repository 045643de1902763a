"""Crashes, restarts and pauses of mounts, the manager and the agents."""

import contextlib
import errno
import fcntl
import functools
import itertools
import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor
from fcntl import F_UNLCK, F_WRLCK

import pytest

import rig
from rig import errno_of, opened, wait_until
from steps import (
    MIB,
    UNHURRIED,
    committed_sizes,
    contents_for,
    crash,
    fill,
    frozen,
    incidents,
    make_directory,
    query_catalog,
    read_all,
    set_lock,
    write_durably,
)

SIZES = (0, 100, 4096, 4096, 70_000, 100, 4096, 1_300_000)


class Load:
    """Writes numbered files, some under a temporary name first, and counts those that it has finished."""

    def __init__(self, directory):
        self.directory = directory
        self.done = multiprocessing.RawValue("q", 0)
        self.stopped = multiprocessing.RawValue("b", False)

    def contents(self, n):
        return contents_for((self.directory.name, n), SIZES[n % len(SIZES)])

    def run(self):
        for n in itertools.takewhile(lambda _: not self.stopped.value, itertools.count()):
            path = self.directory / ("next" if n % 3 == 0 else str(n))
            path.write_bytes(self.contents(n))
            if n % 3 == 0:
                path.rename(self.directory / str(n))
            self.done.value = n + 1

    def advance(self, count):
        target = self.done.value + count
        wait_until(lambda: self.done.value >= target, 40, f"{count} more files")

    def check(self, root):
        for n in range(self.done.value):
            assert (root / self.directory.name / str(n)).read_bytes() == self.contents(n), f"file {n}"


def run_beside(loads, disturb):
    """Runs the loads until `disturb` returns. None of their calls may fail."""

    def disturb_and_stop():
        try:
            disturb()
        finally:
            for load in loads:
                load.stopped.value = True

    rig.in_processes(*(load.run for load in loads), disturb_and_stop)


@pytest.mark.parametrize("batching", [UNHURRIED, "batch_ms=5"])
def test_mounting_again_after_each_kill_replays_every_closed_file(fed, data_path, batching):
    options = f"{rig.DATA_PATHS[data_path]},{batching}"
    mount, loads = fed.mount(options=options), []
    for life in range(3):
        loads.append(load := Load(make_directory(mount, f"life{life}")))

        def kill_midway(load=load, mount=mount, count=21 + 9 * life):
            try:
                load.advance(count)
            finally:
                crash(mount)

        code, _ = rig.in_processes(functools.partial(errno_of, load.run), kill_midway)
        assert code in (errno.ENOTCONN, errno.ECONNABORTED)
        mount = fed.mount(options=options)

    for root in (mount.path, fed.mount("other").path):
        for load in loads:
            load.check(root)
    assert rig.mounts_below(mount.path) == [mount.path]
    assert incidents(fed) == []


def test_a_kill_during_replay_loses_nothing(fed):
    mount = fed.mount(options=f"access=agent,{UNHURRIED}")
    files = fill(make_directory(mount), 200)
    crash(mount)
    options = f"cache={mount.cache},access=agent,batch_size=1"
    with frozen(*(fed.pid(f"site-{name}") for name in fed.sites)):
        replaying = fed.spawn("atlasfs", fed.path, mount.path, "-f", "-o", options)
        wait_until(lambda: any("replaying" in log.read_text() for log in fed.dir.glob("log/atlasfs-*")))
        replaying.kill()
        replaying.wait()
    assert read_all(fed.mount(options="access=agent").path / "d") == files
    assert incidents(fed) == []


def test_a_torn_journal_replays_what_is_whole(fed):
    options = f"access=agent,{UNHURRIED}"
    mount = fed.mount(options=options)
    files = fill(make_directory(mount), 20)
    crash(mount)
    [segment] = (mount.cache / "journal").iterdir()
    os.truncate(segment, segment.read_bytes().index(files["f0019"]) + 100)

    mount = fed.mount(options=options)
    files |= {"f0019": b"", "after": b"the next life"}
    (mount.path / "d/after").write_bytes(files["after"])
    crash(mount)
    assert read_all(fed.mount(options=options).path / "d") == files


def test_mounting_again_frees_the_locks_of_a_killed_mount(fed, hold):
    mount, other = fed.mount(), fed.mount("other")
    assert hold(mount.path / "file")(set_lock, F_WRLCK) is None
    crash(mount)
    fed.mount()
    assert hold(other.path / "file")(set_lock, F_WRLCK) is None


def test_a_restart_of_the_manager_is_only_a_pause(fed):
    mounts = [fed.mount(name, options) for name, options in rig.DATA_PATHS.items()]
    loads = [Load(make_directory(mount, mount.path.name)) for mount in mounts]

    def count():
        while not loads[0].stopped.value:
            for mount in mounts:
                with opened(mount.path / "counter") as fd:
                    fcntl.lockf(fd, fcntl.LOCK_EX)
                    os.pwrite(fd, b"%d" % (int(os.pread(fd, 20, 0) or 0) + 1), 0)
                counter.done.value += 1

    counter = Load(None)
    counter.run = count

    def restart_twice():
        for _ in range(2):
            counter.advance(3)
            fed.kill("mdm")
            fed.up()
        for load in [counter, *loads]:
            load.advance(10)

    run_beside([*loads, counter], restart_twice)
    for load, mount in zip(loads, mounts[1:] + mounts[:1], strict=True):
        load.check(mount.path)
        assert int((mount.path / "counter").read_text()) == counter.done.value
    assert incidents(fed) == []


@pytest.mark.parametrize("restart", ["kill", "down"])
def test_locks_open_files_and_waiting_changes_outlast_a_restart(fed, access, hold, restart):
    mount, other = fed.mount(options=f"{access},{UNHURRIED}"), fed.mount("other", access)
    one, two = hold(mount.path / "locked"), hold(other.path / "locked")
    assert one(set_lock, F_WRLCK) is None
    nameless, data = hold(mount.path / "nameless"), contents_for("nameless", 2 * MIB)
    assert nameless(os.write, data) == len(data)
    (other.path / "nameless").unlink()
    files = fill(make_directory(mount), 10)

    if restart == "kill":
        fed.kill("mdm")
    else:
        fed.down()
    fed.up()

    assert read_all(other.path / "d") == files
    fed.ctl("sync")
    assert two(set_lock, F_WRLCK) == "EAGAIN"
    assert one(os.write, b"still mine") == 10
    assert one(set_lock, F_UNLCK) is None
    assert two(set_lock, F_WRLCK) is None
    assert two(os.read, 100) == b"still mine"
    assert nameless(os.write, b"more") == 4
    assert nameless(os.fsync) is None
    assert nameless(os.pread, 3 * MIB, 0) == data + b"more"
    assert incidents(fed) == []


def test_a_restart_of_an_agent_is_only_a_pause():
    with rig.Federation(sites=["a"]) as fed:
        load = Load(make_directory(fed.up().mount(options="access=agent")))

        def restart_twice():
            # A mount waits three seconds for it, however busy the other tests keep this machine.
            if rig.IS_ROOT:
                os.nice(-20)
            for _ in range(2):
                load.advance(15)
                fed.kill("site-a")
                fed.up()
            load.advance(15)

        run_beside([load], restart_twice)
        wait_until(lambda: fed.ctl("sync", check=False).returncode == 0, 30, "every file to reach the site")
        load.check(fed.mount("other").path)


def test_a_client_paused_past_its_lease_serves_nothing_stale_and_destroys_nothing(fed, access, hold):
    # Nobody changes the root after this, so that it stays leased and no lookup forces a flush.
    sleeper = fed.mount("sleeper", f"{access},{UNHURRIED}")
    cached = fill(make_directory(sleeper, "cached"), 3)
    (sleeper.path / "locked").touch()
    mine = make_directory(sleeper)
    other = fed.mount("other", access)
    theirs = other.path / "d"
    assert read_all(sleeper.path / "cached") == cached
    assert not (sleeper.path / "cached/new").exists()
    locker = hold(sleeper.path / "locked")
    assert locker(set_lock, F_WRLCK) is None

    for name in ("overwritten", "unlinked", "replaced", "source", "target", "dropped"):
        (mine / name).write_text(f"old {name}")
    (mine / "removed").mkdir()
    (mine / "filled").mkdir()
    with opened(mine, os.O_RDONLY) as fd:
        os.fsync(fd)
    (mine / "created").write_text("sleeper's created")
    (mine / "alone").write_text("sleeper's alone")
    (mine / "removed/orphan").write_text("sleeper's orphan")
    (mine / "filled").rmdir()
    (mine / "unlinked").unlink()
    (mine / "replaced").unlink()
    (mine / "source").rename(mine / "target")
    if access:
        # Only through an agent do a file's bytes wait in the journal.
        (mine / "overwritten").write_text("sleeper's overwritten")
        (mine / "dropped").write_text("sleeper's dropped")
    assert "created" not in committed_sizes(fed)

    with frozen(sleeper.pid):
        for name in ("created", "overwritten", "unlinked", "target", "filled/inside", "next"):
            (theirs / name).write_text(f"other's {name}")
        (theirs / "next").rename(theirs / "replaced")
        (theirs / "dropped").unlink()
        (theirs / "removed").rmdir()
        (other.path / "cached/f0000").write_bytes(contents_for("changed"))
        (other.path / "cached/f0001").rename(other.path / "cached/new")
        rival = hold(other.path / "locked")
        wait_until(lambda: rival(set_lock, F_WRLCK) is None, 20, "the lock to be taken away")
        assert rival(os.write, b"rival") == 5

    assert (sleeper.path / "cached/f0000").read_bytes() == contents_for("changed")
    assert (sleeper.path / "cached/new").read_bytes() == cached["f0001"]
    assert not (sleeper.path / "cached/f0001").exists()
    assert (mine / "created").read_text() == "other's created"
    fed.ctl("sync")

    for directory in (mine, theirs):
        for name in ("overwritten", "unlinked", "target", "filled/inside"):
            assert (directory / name).read_text() == f"other's {name}"
        assert (directory / "replaced").read_text() == "other's next"
        assert (directory / "alone").read_text() == "sleeper's alone"
    kept = set(read_all(other.path / "lost+found").values())
    conflicts = ["created", "orphan", *(["overwritten", "dropped"] if access else [])]
    assert {f"sleeper's {name}".encode() for name in conflicts} <= kept
    assert b"old source" in kept or (theirs / "source").read_text() == "old source"
    reports = "\n".join(incidents(fed))
    for name in ("created", "orphan", "unlinked", "replaced", "filled"):
        assert name in reports

    wait_until(lambda: locker(os.fsync) == "EIO", what="the lost lock to be reported")
    assert locker(set_lock, F_WRLCK) == "EIO"
    if access:
        assert locker(os.write, b"stale") == "EIO"
    assert rival(os.pread, 100, 0) == b"rival"


def test_a_lock_lost_in_a_pause_stops_the_very_first_write(fed, hold):
    sleepers = [fed.mount(name, rig.DATA_PATHS[name]) for name in ("nopassthrough", "agent")]
    other = fed.mount("other")
    names = [sleeper.path.name for sleeper in sleepers]
    rivals = [hold(other.path / name) for name in names]
    lockers = [hold(sleeper.path / sleeper.path.name) for sleeper in sleepers]
    for locker in lockers:
        assert locker(set_lock, F_WRLCK) is None

    with frozen(*(sleeper.pid for sleeper in sleepers)):
        wait_until(
            lambda: not query_catalog(fed, "SELECT * FROM file_lock"), 25, "the locks to be taken away"
        )
        for rival, locker in zip(rivals, lockers, strict=True):
            assert rival(set_lock, F_WRLCK) is None
            assert rival(os.write, b"rival") == 5
            assert rival(os.fsync) is None
            locker.start(os.write, b"stale")

    assert [locker.result() for locker in lockers] == ["EIO", "EIO"]
    assert [(other.path / name).read_bytes() for name in names] == [b"rival", b"rival"]


def test_a_frozen_site_stalls_only_its_own_files(fed):
    writer, stuck_count = fed.mount("writer"), 100
    for site in ("a", "b"):
        make_directory(writer, site)
        fed.ctl("policy", "set", f"/{site}", f"sites={site}")
    doomed, healthy = fill(writer.path / "a", stuck_count), fill(writer.path / "b", 20)
    writer.unmount()
    root = fed.mount(options="access=agent,site_timeout=6").path
    started, ended = multiprocessing.Value("i", 0), multiprocessing.Value("i", 0)

    @contextlib.contextmanager
    def counted():
        with started.get_lock():
            started.value += 1
        yield
        with ended.get_lock():
            ended.value += 1

    def read_stuck(name):
        with counted():
            return errno_of((root / "a" / name).read_bytes)

    def read_all_stuck():
        # Threads start together. On a busy machine, forking this many takes longer than the timeout.
        with ThreadPoolExecutor(stuck_count) as pool:
            return list(pool.map(read_stuck, doomed))

    def use_the_rest():
        wait_until(lambda: started.value == stuck_count, what="every reader to start")
        assert read_all(root / "b") == healthy
        with opened(root / "b/new") as fd:
            os.write(fd, bytes(2 * MIB))
            os.fsync(fd)
        assert {
            name: (root / "a" / name).stat().st_size for name in os.listdir(root / "a")
        }.keys() == doomed.keys()
        assert ended.value == 0

    with frozen(fed.pid("site-a")):
        _, codes = rig.in_processes(use_the_rest, read_all_stuck)
    assert codes == [errno.EIO] * stuck_count
    wait_until(lambda: not errno_of((root / "a/f0000").read_bytes), 20, "the site to be used again")
    assert read_all(root / "a") == doomed


def test_unmounting_with_no_changes_to_send_needs_no_manager(fed, mnt):
    write_durably(mnt.path / "kept", b"kept")
    with open(mnt.path / "kept", "rb"):
        fed.ctl("sync")
        fed.down()
    mnt.unmount()
    assert "changes kept" not in fed.logs()
    assert (fed.up().mount().path / "kept").read_bytes() == b"kept"
