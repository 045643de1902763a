"""Reading, writing, mapping and locking behave as on a local filesystem."""

import contextlib
import ctypes
import errno
import fcntl
import mmap
import os
import random
import shutil
from functools import partial

import pytest

from rig import (
    KEEP_SIZE,
    PUNCH_HOLE,
    ZERO_RANGE,
    check_libc,
    errno_of,
    fallocate,
    in_processes,
    libc,
    opened,
    run,
)

PAGE = mmap.PAGESIZE
MIB = 1 << 20
MS_SYNC = 4


def noise(size):
    return random.Random(size).randbytes(size)


def allocated_bytes(path):
    return path.stat().st_blocks * 512


@contextlib.contextmanager
def mapped_and_closed(path, size):
    """A shared mapping with no descriptor left open, which Python's mmap cannot give: it keeps a copy."""
    libc.mmap.restype = ctypes.c_void_p
    with opened(path) as fd:
        address = libc.mmap(
            None, size, mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED, fd, ctypes.c_long(0)
        )
    assert address != ctypes.c_void_p(-1).value, os.strerror(ctypes.get_errno())
    try:
        yield ctypes.c_void_p(address)
    finally:
        libc.munmap(ctypes.c_void_p(address), size)


def test_what_was_written_reads_back(root):
    for size in (0, 1, PAGE - 1, PAGE, 128 * 1024 + 1, 9 * MIB + 7):
        path = root / str(size)
        path.write_bytes(noise(size))
        assert path.stat().st_size == size
        assert path.read_bytes() == noise(size)


def test_open_descriptors_see_each_others_writes(root):
    path = root / "file"
    path.write_bytes(b"first")
    with opened(path, os.O_RDONLY) as reader:
        assert os.pread(reader, 100, 0) == b"first"
        with opened(path, os.O_WRONLY) as writer:
            os.pwrite(writer, b"e and second", 2)
            assert path.stat().st_size == 14
            assert os.pread(reader, 100, 0) == b"fie and second"


def test_truncated_bytes_never_come_back(root):
    path = root / "file"
    path.write_bytes(b"x" * 3 * PAGE)
    os.truncate(path, 10)
    os.truncate(path, 2 * PAGE)
    assert path.read_bytes() == b"x" * 10 + bytes(2 * PAGE - 10)
    with opened(path, os.O_RDWR | os.O_TRUNC) as fd:
        os.pwrite(fd, b"y", 20)
    assert path.read_bytes() == bytes(20) + b"y"


def test_sparse_file_takes_no_space_for_its_holes(root):
    far = 5 << 30
    with opened(root / "file") as fd:
        os.pwrite(fd, b"end", far)
        os.fsync(fd)
        assert os.pread(fd, 100, far - 2) == b"\0\0end"
    assert (root / "file").stat().st_size == far + 3
    assert 0 < allocated_bytes(root / "file") < MIB


def test_seek_finds_holes_and_data(root):
    with opened(root / "file") as fd:
        os.pwrite(fd, noise(MIB), 0)
        os.pwrite(fd, noise(MIB), 8 * MIB)
        assert os.lseek(fd, 0, os.SEEK_HOLE) == MIB
        assert os.lseek(fd, MIB, os.SEEK_DATA) == 8 * MIB
        assert os.lseek(fd, 8 * MIB, os.SEEK_HOLE) == 9 * MIB
        assert errno_of(os.lseek, fd, 9 * MIB, os.SEEK_DATA) == errno.ENXIO


@pytest.mark.parametrize(("mode", "size"), [(0, MIB), (KEEP_SIZE, 4)], ids=["grow", "keep-size"])
def test_fallocate_reserves_space(root, mode, size):
    with opened(root / "file") as fd:
        os.write(fd, b"data")
        fallocate(fd, mode, 0, MIB)
    assert (root / "file").read_bytes() == b"data".ljust(size, b"\0")
    assert allocated_bytes(root / "file") >= MIB


def test_punched_hole_reads_as_zeros_and_frees_space(root):
    data = noise(4 * MIB)
    with opened(root / "file") as fd:
        os.write(fd, data)
        fallocate(fd, PUNCH_HOLE | KEEP_SIZE, 100, 3 * MIB)
    assert (root / "file").read_bytes() == data[:100] + bytes(3 * MIB) + data[100 + 3 * MIB :]
    assert allocated_bytes(root / "file") < 2 * MIB


def test_zeroed_range_can_extend_a_file(root):
    with opened(root / "file") as fd:
        os.write(fd, b"x" * 2 * PAGE)
        fallocate(fd, ZERO_RANGE, 100, 3 * PAGE)
    assert (root / "file").read_bytes() == b"x" * 100 + bytes(3 * PAGE)


def test_shared_mapping_and_descriptor_agree(root):
    with opened(root / "file") as fd:
        os.ftruncate(fd, 3 * PAGE)
        with mmap.mmap(fd, 0) as mapping:
            mapping[PAGE - 3 : PAGE + 3] = b"stored"
            assert os.pread(fd, 6, PAGE - 3) == b"stored"
            os.pwrite(fd, b"written", 2 * PAGE)
            assert mapping[2 * PAGE : 2 * PAGE + 7] == b"written"


def test_private_mapping_leaves_the_file_alone(root):
    (root / "file").write_bytes(b"original")
    with opened(root / "file") as fd, mmap.mmap(fd, 0, mmap.MAP_PRIVATE) as mapping:
        mapping[:4] = b"marg"
        assert mapping[:] == b"marginal"
    assert (root / "file").read_bytes() == b"original"


@pytest.mark.parametrize("sync", [True, False], ids=["msync", "munmap"])
def test_store_to_a_mapping_after_close_is_kept(root, sync):
    size = 4 * PAGE
    (root / "file").write_bytes(bytes(size))
    with mapped_and_closed(root / "file", size) as address:
        ctypes.memmove(address, noise(size), size)
        if sync:
            check_libc(libc.msync(address, size, MS_SYNC))
    with opened(root / "file") as fd:
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.read(fd, 2 * size) == noise(size)


def test_direct_and_buffered_io_agree(root):
    path = root / "file"
    with mmap.mmap(-1, MIB) as aligned, opened(path, os.O_RDWR | os.O_CREAT | os.O_DIRECT) as direct:
        aligned[:] = noise(MIB)
        assert os.pwrite(direct, aligned, 0) == MIB
        assert path.read_bytes() == noise(MIB)
        with opened(path) as buffered:
            os.pwrite(buffered, b"changed", 0)
            assert os.preadv(direct, [aligned], 0) == MIB
        assert aligned[:] == b"changed" + noise(MIB)[7:]


@pytest.mark.parametrize("flag", [os.O_SYNC, os.O_DSYNC], ids=["O_SYNC", "O_DSYNC"])
def test_synchronous_writes_read_back(root, flag):
    with opened(root / "file", os.O_WRONLY | os.O_CREAT | flag) as fd:
        os.write(fd, b"one ")
        os.write(fd, b"two")
    with opened(root, os.O_RDONLY) as directory:
        os.fsync(directory)
    assert (root / "file").read_bytes() == b"one two"


def test_appends_from_several_processes_are_all_kept(root):
    def lines_of(writer):
        return [f"{writer} {number} {'x' * number}\n".encode() for number in range(150)]

    def append(writer):
        with opened(root / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as fd:
            for line in lines_of(writer):
                os.write(fd, line)

    in_processes(*(partial(append, writer) for writer in "abcd"))
    lines = (root / "log").read_bytes().splitlines(keepends=True)
    assert sorted(lines, key=lambda line: line[0]) == [line for w in "abcd" for line in lines_of(w)]


def test_one_descriptor_appending_does_not_make_another_append(root):
    with (
        opened(root / "file", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as appender,
        opened(root / "file") as fd,
    ):
        os.write(appender, b"one")
        os.pwrite(fd, b"O", 0)
        os.write(appender, b" two")
    assert (root / "file").read_bytes() == b"One two"


def test_copy_file_range_copies_between_offsets(root):
    data = noise(2 * MIB)
    (root / "source").write_bytes(data)
    with opened(root / "source", os.O_RDONLY) as source, opened(root / "copy") as copy:
        os.lseek(source, 1000, os.SEEK_SET)
        os.write(copy, b"head")
        while os.copy_file_range(source, copy, MIB):
            pass
    assert (root / "copy").read_bytes() == b"head" + data[1000:]


def test_record_lock_excludes_other_processes_from_its_range(root):
    def try_lock(start):
        with opened(root / "file") as other:
            return errno_of(fcntl.lockf, other, fcntl.LOCK_EX | fcntl.LOCK_NB, 10, start)

    with opened(root / "file") as fd:
        fcntl.lockf(fd, fcntl.LOCK_EX, 10, 0)
        assert in_processes(lambda: try_lock(5), lambda: try_lock(100)) == [errno.EAGAIN, 0]
    assert in_processes(lambda: try_lock(5)) == [0]


def test_flock_is_shared_or_exclusive_between_processes(root):
    def try_lock(kind):
        with opened(root / "file") as other:
            return errno_of(fcntl.flock, other, kind | fcntl.LOCK_NB)

    with opened(root / "file") as fd:
        fcntl.flock(fd, fcntl.LOCK_SH)
        assert in_processes(lambda: [try_lock(fcntl.LOCK_EX), try_lock(fcntl.LOCK_SH)]) == [[errno.EAGAIN, 0]]
        fcntl.flock(fd, fcntl.LOCK_UN)
        assert in_processes(lambda: try_lock(fcntl.LOCK_EX)) == [0]


def test_program_runs_from_the_filesystem(root):
    program = shutil.copy(shutil.which("echo"), root / "echo")
    assert run(program, "hello").stdout == "hello\n"
    program.chmod(0o644)
    assert errno_of(run, program) == errno.EACCES


def test_stores_to_a_mapping_do_not_undo_writes_to_the_same_page(root):
    pages, size = 2000, mmap.PAGESIZE
    with opened(root / "f", os.O_RDWR | os.O_CREAT) as fd, mmap.mmap(-1, size) as shared:
        os.ftruncate(fd, pages * size)
        front = memoryview(shared).cast("q")
        # A page fault holds Python's lock, so a thread would not run beside the writes.
        if (child := os.fork()) == 0:
            try:
                with mmap.mmap(fd, 0) as mapped:
                    while (page := front[0]) >= 0:
                        mapped[page * size + 1] = ord("m")
            finally:
                os._exit(0)
        try:
            for page in range(pages):
                front[0] = page
                os.pwrite(fd, b"w", page * size)
        finally:
            front[0] = -1
            front.release()
            os.waitpid(child, 0)
        os.fsync(fd)
    assert (root / "f").read_bytes()[::size] == b"w" * pages
