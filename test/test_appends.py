"""Appends from several clients land whole, once, and in each writer's order."""

import errno
import fcntl
import mmap
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import rig
from rig import errno_of, opened, wait_until
from steps import KIB, MIB, contents_for, on_each, query_catalog

APPEND = os.O_WRONLY | os.O_APPEND | os.O_CREAT
AGENT = "access=agent"


def line(writer, number, length=0):
    return f"{writer} {number} ".encode().ljust(length, b".") + b"\n"


def append(path, data):
    with opened(path, APPEND) as fd:
        assert os.write(fd, data) == len(data)


def by_writer(text):
    found = {}
    for each in text.splitlines(keepends=True):
        found.setdefault(int(each.split()[0]), []).append(each)
    return found


@pytest.fixture(scope="module", params=["agent+agent", "agent+passthrough", "nopassthrough+nopassthrough"])
def two_mounts(request):
    with rig.Federation() as fed:
        fed.up()
        for number, name in enumerate(request.param.split("+")):
            fed.mount(f"{name}{number}", rig.DATA_PATHS[name])
        yield fed


@pytest.mark.parametrize("state", ["new", "closed once", "synced"])
def test_a_log_that_is_held_open_keeps_the_lines_of_another_client(pair, state):
    first, second = pair
    with opened(first / "log", APPEND) as held:
        os.write(held, line(0, 0))
        {"new": lambda fd: None, "closed once": lambda fd: os.close(os.dup(fd)), "synced": os.fsync}[state](
            held
        )
        for number in range(1, 4):
            os.write(held, line(0, number))
            with opened(second / "log", APPEND) as fd:
                os.write(fd, line(1, number))
                os.fsync(fd)
    for root in pair:
        found = by_writer((root / "log").read_bytes())
        assert found == {0: [line(0, n) for n in range(4)], 1: [line(1, n) for n in range(1, 4)]}


@pytest.mark.parametrize(
    ("way", "count", "length"), [("reopen", 100, 0), ("hold", 2000, 3000), ("direct", 50, 4095)]
)
def test_two_clients_append_at_once(pair, way, count, length):
    def write(writer, root):
        if way == "reopen":
            for number in range(count):
                append(root / "log", line(writer, number))
            return
        with (
            opened(root / "log", APPEND | (os.O_DIRECT if way == "direct" else 0)) as fd,
            mmap.mmap(-1, length + 1) as aligned,
        ):
            for number in range(count):
                aligned[:] = line(writer, number, length)
                os.write(fd, aligned)

    on_each(pair, write)
    wanted = {writer: [line(writer, number, length) for number in range(count)] for writer in (0, 1)}
    assert [by_writer((root / "log").read_bytes()) for root in pair] == [wanted, wanted]


@pytest.mark.parametrize("parts", [1, 3])
def test_a_log_that_another_client_empties_goes_on_from_its_start(pair, two_mounts, parts):
    first, second = pair
    (first / "log").write_bytes(contents_for("log", 3 * KIB))
    if parts > 1:
        (source := two_mounts.dir / "source").write_bytes(contents_for("log", 3 * MIB))
        two_mounts.ctl("put", source, first / "log", "--shares", "a=1,b=1,c=1")
    long = contents_for("long", 900 * KIB)
    with opened(first / "log", APPEND) as held:
        os.write(held, b"before")
        os.fsync(held)
        os.truncate(second / "log", 0)
        for piece in (b"after", long, long, long):
            os.write(held, piece)
    assert [(root / "log").read_bytes() for root in pair] == [b"after" + long * 3] * 2


def test_an_append_whose_answer_is_lost_is_not_made_twice(hold):
    with rig.Federation(["a"], faults=True) as fed:
        path = fed.up().mount(options=AGENT).path / "log"
        file = hold(path)
        file(fcntl.fcntl, fcntl.F_SETFL, os.O_APPEND)
        assert [file(os.write, b"one"), file(os.fsync), file(os.write, b"two")] == [3, None, 3]
        fed.disturbed = True
        (fed.faults / "session.written.crash").touch()
        agent = fed.pid("site-a")
        file.start(os.fsync)
        wait_until(lambda: not rig.is_running(agent), 30, "the agent to crash")
        fed.up()
        # It fails only if the agent stays away for three seconds.
        assert file.result() in (None, "EIO")
        (replica,) = fed.site_root("a").glob("atlasfs-objects/*/*")
        assert replica.read_bytes() == b"onetwo"


@pytest.mark.root
def test_no_line_is_lost_when_a_shared_log_moves_off_a_full_site():
    with rig.Federation(["a", "b"], faults=True) as fed:
        rig.run("mount", "-t", "tmpfs", "-o", "size=8m", "site", fed.site_root("a"))
        fed.up().ctl("policy", "set", "/", "sites=a")
        first, second = (fed.mount(name, AGENT).path / "log" for name in ("first", "second"))
        append(first, line(0, 0))
        fed.ctl("sync")
        fed.ctl("policy", "set", "/", "sites=a,b")
        assert errno_of((fed.site_root("a") / "filler").write_bytes, bytes(8 * MIB)) == errno.ENOSPC
        (fed.faults / "trace").touch()
        (hold := fed.faults / "split.copied.hold").touch()
        overflowing = threading.Thread(target=append, args=(first, line(0, 1, 64 * KIB)))
        overflowing.start()
        try:
            wait_until(lambda: "split.copied" in (fed.faults / "trace").read_text(), 30, "the cut")
            # This still fits into the object's last page.
            append(second, line(1, 0))
            writers = "SELECT COUNT(*) FROM hold WHERE writing <> 0"
            wait_until(lambda: query_catalog(fed, writers) == [(1,)], 30, "the other client's close")
        finally:
            hold.unlink()
            overflowing.join()
        assert second.read_bytes() == line(0, 0) + line(1, 0) + line(0, 1, 64 * KIB)


RWF_NOAPPEND = 0x20


@pytest.mark.parametrize("offset", [0, 4, 20])
def test_a_write_that_sets_o_append_aside_is_made_in_place_or_refused(pair, offset):
    # In passthrough, the kernel drops the flag before any filesystem sees it.
    for root in (each for each in pair if not each.parent.name.startswith("passthrough")):
        (path := root / root.parent.name).write_bytes(old := b"0123456789")
        with opened(path, APPEND) as fd:
            code = errno_of(os.pwritev, fd, [b"ab"], offset, RWF_NOAPPEND)
            os.write(fd, b"end")
        assert code in (0, errno.EOPNOTSUPP)
        assert (
            path.read_bytes()
            == (old if code else old[:offset].ljust(offset, b"\0") + b"ab" + old[offset + 2 :]) + b"end"
        )


def test_appends_are_not_refused_while_others_empty_the_file(pair):
    path = pair[0] / "log"
    path.touch()

    def repeat(flags, data):
        for _ in range(400):
            with opened(path, flags) as fd:
                assert os.write(fd, data) == len(data)

    work = [(APPEND, b"line\n"), (os.O_WRONLY | os.O_TRUNC, b"-" * 5000)] * 3
    with ThreadPoolExecutor(len(work)) as pool:
        for done in [pool.submit(repeat, *each) for each in work]:
            done.result()


def test_a_large_direct_append_stays_in_order(pair):
    data = contents_for("log", 12 * MIB)
    with opened(pair[0] / "log", APPEND | os.O_DIRECT) as fd, mmap.mmap(-1, len(data)) as aligned:
        aligned[:] = data
        assert os.write(fd, aligned) + os.write(fd, aligned) == 2 * len(data)
    assert (pair[1] / "log").read_bytes() == 2 * data
