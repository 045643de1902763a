"""fcntl and flock locks hold across clients, and what is written under them is seen by the next holder."""

import contextlib
import errno
import fcntl
import os
import random
import signal
import sqlite3
from fcntl import F_RDLCK, F_UNLCK, F_WRLCK, LOCK_EX, LOCK_NB, LOCK_SH, LOCK_UN

import pytest

from rig import errno_of, opened, wait_until
from steps import FLOCK, on_each, query_catalog, set_lock


def wait_for_lock(fd, kind, start=0, length=0):
    set_lock(fd, kind, start, length, fcntl.F_SETLKW)


def find_blocker(fd, kind, start=0, length=0):
    found = FLOCK.unpack(fcntl.fcntl(fd, fcntl.F_GETLK, FLOCK.pack(kind, os.SEEK_SET, start, length, 0)))
    return None if found[0] == F_UNLCK else (found[0], found[2], found[3])


def open_and_close(_fd, path):
    os.close(os.open(path, os.O_RDONLY))


@pytest.fixture
def holders(pair, hold):
    return [hold(root / "file") for root in pair]


def await_waiters(fed, count):
    wait_until(
        lambda: query_catalog(fed, "SELECT COUNT(*) FROM file_lock WHERE waiting <> 0") == [(count,)],
        what=f"{count} waiting for a lock",
    )


def test_ranges_conflict_only_where_they_overlap(holders):
    one, two = holders
    assert one(set_lock, F_WRLCK, 10, 10) is None
    assert two(set_lock, F_RDLCK, 19, 5) == "EAGAIN"
    assert two(set_lock, F_WRLCK, 20, 0) is None
    assert two(find_blocker, F_RDLCK) == (F_WRLCK, 10, 10)
    assert one(find_blocker, F_RDLCK, 1 << 62, 1) == (F_WRLCK, 20, 0)
    assert one(set_lock, F_UNLCK, 12, 2) is None
    assert two(set_lock, F_WRLCK, 12, 2) is None
    assert two(find_blocker, F_WRLCK, 12, 8) == (F_WRLCK, 14, 6)


def test_a_refused_upgrade_keeps_the_read_lock(holders):
    one, two = holders
    assert [holder(set_lock, F_RDLCK) for holder in holders] == [None, None]
    assert [holder(set_lock, F_WRLCK) for holder in holders] == ["EAGAIN", "EAGAIN"]
    assert two(set_lock, F_UNLCK) is None
    assert one(set_lock, F_WRLCK) is None
    assert two(set_lock, F_RDLCK) == "EAGAIN"


@pytest.mark.parametrize("ending", ["unlock", "close of another descriptor", "death"])
def test_a_waiter_gets_the_lock_on(two_mounts, pair, holders, ending):
    one, two = holders
    assert one(set_lock, F_WRLCK) is None
    two.start(wait_for_lock, F_WRLCK)
    await_waiters(two_mounts, 1)
    assert one(os.pwrite, b"handed over", 0) == 11
    assert not two.pipe.poll()
    if ending == "unlock":
        one(set_lock, F_UNLCK)
    elif ending == "death":
        one.kill()
    else:
        one(open_and_close, pair[0] / "file")
    assert two.result() is None
    assert two(os.pread, 100, 0) == b"handed over"


def test_a_signal_ends_a_wait_and_leaves_no_lock(two_mounts, pair, holders, hold):
    one, two = holders
    three = hold(pair[1] / "file")
    assert one(set_lock, F_WRLCK) is None
    two.start(wait_for_lock, F_WRLCK)
    three.start(wait_for_lock, F_WRLCK)
    await_waiters(two_mounts, 2)
    os.kill(two.process.pid, signal.SIGUSR1)
    three.kill()
    assert two.result() == "EINTR"
    await_waiters(two_mounts, 0)
    assert one(set_lock, F_UNLCK) is None
    assert one(find_blocker, F_WRLCK) is None


def test_a_deadlock_across_clients_is_refused(two_mounts, holders):
    one, two = holders
    assert one(set_lock, F_WRLCK, 0, 1) is None
    assert two(set_lock, F_WRLCK, 1, 1) is None
    one.start(wait_for_lock, F_WRLCK, 1, 1)
    await_waiters(two_mounts, 1)
    assert two(wait_for_lock, F_WRLCK, 0, 1) == errno.errorcode[errno.EDEADLK]
    assert two(set_lock, F_UNLCK) is None
    assert one.result() is None


def test_an_ofd_lock_belongs_to_the_open_file(pair):
    def try_lock(fd):
        return errno_of(set_lock, fd, F_WRLCK, 0, 0, fcntl.F_OFD_SETLK)

    with opened(pair[1] / "file") as distant:
        with opened(pair[0] / "file") as owner:
            assert try_lock(owner) == 0
            with opened(pair[0] / "file") as near:
                assert try_lock(near) == errno.EAGAIN
            os.close(os.dup(owner))
            assert try_lock(distant) == errno.EAGAIN
        wait_until(lambda: try_lock(distant) == 0, what="the last close to end the lock")


def test_flock_holds_across_clients(pair, holders):
    one, two = holders
    assert [holder(fcntl.flock, LOCK_SH) for holder in holders] == [None, None]
    assert two(fcntl.flock, LOCK_EX | LOCK_NB) == "EAGAIN"
    assert one(fcntl.flock, LOCK_EX) is None
    one(open_and_close, pair[0] / "file")
    assert two(fcntl.flock, LOCK_SH | LOCK_NB) == "EAGAIN"
    assert two(set_lock, F_WRLCK) is None
    two.start(fcntl.flock, LOCK_EX)
    one.kill()
    assert two.result() is None


def test_random_locking_behaves_like_a_local_file(pair, hold, tmp_path):
    paths = [pair[0] / "file", pair[1] / "file", pair[0] / "file"]
    subjects = [hold(path) for path in paths]
    models = [hold(tmp_path / "file") for _ in paths]
    rng = random.Random(1)
    for step in range(500):
        who = rng.randrange(len(paths))
        span = rng.choice((0, rng.randrange(30))), rng.choice((0, 1, 2, 5, 10))
        kind = rng.choice((F_RDLCK, F_RDLCK, F_WRLCK, F_UNLCK, F_UNLCK))
        call = rng.choice(
            [(set_lock, kind, *span)] * 6
            + [(set_lock, kind, *span, fcntl.F_OFD_SETLK)] * 2
            + [(find_blocker, rng.choice((F_RDLCK, F_WRLCK)), *span)] * 3
            + [(fcntl.flock, rng.choice((LOCK_SH, LOCK_EX, LOCK_UN)) | LOCK_NB), (open_and_close,)]
        )
        if call == (open_and_close,):
            actual, expected = subjects[who](*call, paths[who]), models[who](*call, tmp_path / "file")
        else:
            actual, expected = subjects[who](*call), models[who](*call)
        if call[0] is find_blocker:
            # Any of several conflicting locks may be the one that is named.
            actual, expected = type(actual), type(expected)
        assert actual == expected, f"step {step}: process {who}: {call}"


@contextlib.contextmanager
def locked(fd, lock):
    lock(fd, LOCK_EX)
    yield fd
    lock(fd, LOCK_UN)


def each_turn(path, flags, lock, reopen, turns):
    """Yields a locked descriptor `turns` times. One that is reopened is unlocked by closing it."""
    if reopen:
        for _ in range(turns):
            with opened(path, flags) as fd:
                lock(fd, LOCK_EX)
                yield fd
    else:
        with opened(path, flags) as fd:
            for _ in range(turns):
                with locked(fd, lock):
                    yield fd


@pytest.mark.parametrize("reopen", [False, True], ids=["opened once", "reopened"])
@pytest.mark.parametrize("lock", [fcntl.lockf, fcntl.flock])
class TestUnderALock:
    TURNS = 25

    def test_appends_lose_nothing(self, pair, lock, reopen):
        def work(index, root):
            flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND
            for n, fd in enumerate(each_turn(root / "log", flags, lock, reopen, self.TURNS)):
                os.write(fd, f"{index} ".encode())
                os.write(fd, f"{n}\n".encode())

        on_each(pair * 2, work)
        expected = sorted(f"{index} {n}" for index in range(4) for n in range(self.TURNS))
        for root in pair:
            assert sorted((root / "log").read_text().splitlines()) == expected

    def test_writes_at_the_end_lose_nothing(self, pair, lock, reopen):
        def work(index, root):
            for fd in each_turn(root / "log", os.O_RDWR | os.O_CREAT, lock, reopen, self.TURNS):
                os.lseek(fd, 0, os.SEEK_END)
                os.write(fd, bytes([index]))

        on_each(pair * 2, work)
        for root in pair:
            assert sorted((root / "log").read_bytes()) == sorted([0, 1, 2, 3] * self.TURNS)

    def test_a_counter_loses_nothing(self, pair, lock, reopen):
        def work(_index, root):
            for fd in each_turn(root / "counter", os.O_RDWR | os.O_CREAT, lock, reopen, self.TURNS):
                os.pwrite(fd, b"%d" % (int(os.pread(fd, 20, 0) or 0) + 1), 0)

        on_each(pair * 2, work)
        for root in pair:
            assert int((root / "counter").read_bytes()) == 4 * self.TURNS


def test_a_separate_lock_file_guards_a_file_that_is_rewritten(pair):
    def work(_index, root):
        for _ in each_turn(root / "lock", os.O_RDWR | os.O_CREAT, fcntl.flock, False, 40):
            (root / "counter").write_text(str(int((root / "counter").read_text()) + 1))

    (pair[0] / "counter").write_text("0")
    on_each(pair * 2, work)
    assert [(root / "counter").read_text() for root in pair] == ["160", "160"]


def test_sqlite_is_shared_by_two_clients(pair):
    def connect(root):
        return contextlib.closing(sqlite3.connect(root / "db", timeout=60, isolation_level=None))

    def work(index, root):
        with connect(root) as db:
            for _ in range(25):
                db.execute("BEGIN IMMEDIATE")
                db.execute("INSERT INTO t SELECT COUNT(*), ?, randomblob(3000) FROM t", (index,))
                db.execute("COMMIT")

    with connect(pair[0]) as db:
        db.execute("CREATE TABLE t(n INTEGER PRIMARY KEY, who, padding)")
    on_each(pair, work)
    for root in pair:
        with connect(root) as db:
            assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            assert db.execute("SELECT who, COUNT(*) FROM t GROUP BY who").fetchall() == [(0, 25), (1, 25)]


def lock_open_file(fd, how):
    if how == "flock":
        fcntl.flock(fd, LOCK_EX | LOCK_NB)
    else:
        set_lock(fd, F_WRLCK, command=fcntl.F_OFD_SETLK)


@pytest.mark.parametrize("how", ["ofd", "flock"])
@pytest.mark.parametrize("clients", [1, 2])
def test_the_lock_of_an_open_file_is_gone_when_close_returns(pair, how, clients):
    paths = [root / "file" for root in pair[:clients]]
    fd = os.open(paths[0], os.O_RDWR | os.O_CREAT)
    try:
        for turn in range(1, 60):
            lock_open_file(fd, how)
            os.pwrite(fd, b"%02d" % turn, 0)
            last, fd = fd, os.open(paths[turn % clients], os.O_RDWR)
            os.close(last)
    finally:
        os.close(fd)


@pytest.mark.parametrize("how", ["ofd", "flock"])
def test_the_lock_of_an_open_file_outlasts_the_close_of_a_duplicate(pair, how):
    with opened(pair[1] / "file") as other:
        with opened(pair[0] / "file") as fd:
            lock_open_file(fd, how)
            os.close(os.dup(fd))
            assert errno_of(lock_open_file, other, how) == errno.EAGAIN
            assert find_blocker(other, F_RDLCK) == ((F_WRLCK, 0, 0) if how == "ofd" else None)
        assert find_blocker(other, F_RDLCK) is None
        lock_open_file(other, how)
