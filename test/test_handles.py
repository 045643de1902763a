"""Descriptors and file handles outlive names, and what is reported late undoes nothing, across clients."""

import contextlib
import ctypes
import errno
import os
import stat
import tempfile
from pathlib import Path

import pytest

import rig
import tables
from kinds import AT_FDCWD, KINDS, birth_ns, make_kind
from rig import errno_of, opened
from steps import query_catalog

SET_NS = 1_000_000_000_123_456_789
MAX_HANDLE_BYTES = 128


def use_removed(kind, seen, take_name, settle):
    """What a descriptor of `seen` does once `take_name` and `settle` have returned."""
    flags = {"directory": os.O_RDONLY, "fifo": os.O_RDWR}.get(kind, os.O_PATH | os.O_NOFOLLOW)
    with opened(seen, flags) as fd:
        before = os.fstat(fd)
        take_name()
        settle(before.st_ino)
        after = os.fstat(fd)
        facts = [after.st_ino == before.st_ino, after.st_mode, after.st_rdev, after.st_nlink]
        if kind == "symlink":
            return [*facts, os.readlink("", dir_fd=fd)]
        os.chmod(f"/proc/self/fd/{fd}", 0o700)
        os.utime(f"/proc/self/fd/{fd}", ns=(SET_NS, SET_NS))
        facts += [os.fstat(fd).st_mode, os.fstat(fd).st_mtime_ns]
        if kind == "directory":
            facts += [os.listdir(fd), os.listxattr(fd), errno_of(os.getxattr, fd, "user.a")]
            facts += [errno_of(os.fsync, fd), errno_of(os.mkdir, "new", dir_fd=fd)]
        if kind == "fifo":
            facts += [os.write(fd, b"x"), os.read(fd, 1)]
        return facts


def remove(path, others=0):
    """Then makes and removes others, so that the mount cannot do with remembering the last few."""
    (os.rmdir if stat.S_ISDIR(path.lstat().st_mode) else os.unlink)(path)
    for _ in range(others):
        os.mkfifo(path)
        os.unlink(path)


@pytest.mark.parametrize(
    ("kind", "remover"), [(kind, by) for kind in KINDS for by in (0, 1) if (kind, by) != ("file", 1)]
)
def test_a_descriptor_outlives_its_name(federation, kind, remover):
    if len(federation.mounts) == 1:
        federation.mount("other")
    name = Path(tempfile.mkdtemp(dir=federation.mounts[0].path)).name
    paths = [mount.path / name / "it" for mount in federation.mounts]
    local = Path(tempfile.mkdtemp(dir=federation.dir)) / "it"

    def await_deletion(ino):
        federation.ctl("sync")
        query = "SELECT 1 FROM inode WHERE ino = ?"
        rig.wait_until(lambda: not query_catalog(federation, query, ino), 30, "the inode to be deleted")

    make_kind(kind, local)
    expected = use_removed(kind, local, lambda: remove(local), lambda _: None)
    make_kind(kind, paths[0])
    found = use_removed(kind, paths[0], lambda: remove(paths[remover], 0 if remover else 300), await_deletion)
    assert found == expected


def test_a_close_does_not_undo_a_time_that_another_client_set_after_the_write(pair):
    with opened(pair[0] / "file") as fd:
        os.write(fd, b"written")
        os.utime(pair[1] / "file", ns=(SET_NS, SET_NS))
        assert os.fstat(fd).st_mtime_ns == SET_NS
    for root in pair:
        status = (root / "file").stat()
        assert (status.st_mtime_ns, status.st_size) == (SET_NS, 7)


def test_a_write_after_another_client_set_the_time_sets_it(pair):
    with opened(pair[0] / "file") as fd:
        os.utime(pair[1] / "file", ns=(SET_NS, SET_NS))
        os.fstat(fd)
        os.write(fd, b"written")
        os.chmod(pair[1] / "file", 0o600)
    assert all((root / "file").stat().st_mtime_ns > SET_NS for root in pair)


def test_a_close_does_not_undo_another_clients_truncation(two_mounts, pair):
    (pair[0] / "file").write_bytes(b"old")
    (pair[1] / "file").read_bytes()
    data = os.urandom(100)

    def is_on_a_site():
        with contextlib.suppress(FileNotFoundError):
            return any(Path(path).read_bytes() == data for path in tables.on_disk(two_mounts))

    with opened(pair[0] / "file", os.O_WRONLY) as fd:
        os.write(fd, data)
        # Reading it back sends what the mount had kept to write later.
        assert (pair[0] / "file").read_bytes() == data
        rig.wait_until(is_on_a_site, what="the write to arrive")
        os.truncate(pair[1] / "file", 10)
    for root in pair:
        assert ((root / "file").stat().st_size, (root / "file").read_bytes()) == (10, data[:10])


def test_a_close_does_not_undo_another_clients_rename_or_removal(pair):
    with opened(pair[0] / "moved") as moved, opened(pair[0] / "removed") as removed:
        os.write(moved, b"written")
        os.write(removed, b"written")
        os.rename(pair[1] / "moved", pair[1] / "new")
        os.unlink(pair[1] / "removed")
    assert [os.listdir(root) for root in pair] == [["new"], ["new"]]
    assert (pair[1] / "new").read_bytes() == b"written"


def test_a_temporary_file_that_is_never_named_takes_no_space(fed, access):
    top = fed.mount(options=access).path
    with opened(top, os.O_TMPFILE | os.O_RDWR) as fd:
        os.write(fd, b"data")
        os.fsync(fd)
        assert len(tables.on_disk(fed)) == 1
    rig.wait_until(lambda: not tables.on_disk(fed), 30, "the object to be removed")


def handle_of(path):
    handle = ctypes.create_string_buffer(8 + MAX_HANDLE_BYTES)
    ctypes.c_uint.from_buffer(handle).value = MAX_HANDLE_BYTES
    rig.check_libc(
        rig.libc.name_to_handle_at(AT_FDCWD, os.fsencode(path), handle, ctypes.byref(ctypes.c_int()), 0)
    )
    return handle


@contextlib.contextmanager
def opened_by_handle(top, handle, flags):
    with opened(top, os.O_RDONLY) as mount:
        rig.check_libc(fd := rig.libc.open_by_handle_at(mount, handle, flags))
    try:
        yield fd
    finally:
        os.close(fd)


@pytest.mark.root
def test_file_handles_survive_renames_and_mounting_again(fed, access):
    mount = fed.mount(options=access)
    top = mount.path
    (top / "a/b").mkdir(parents=True)
    inodes = {kind: make_kind(kind, top / "a/b" / kind) for kind in KINDS}
    handles = {kind: handle_of(top / "a/b" / kind) for kind in KINDS}
    births = {kind: birth_ns(top / "a/b" / kind) for kind in KINDS}
    make_kind("file", top / "removed")
    removed = handle_of(top / "removed")
    os.rename(top / "a", top / "z")
    os.unlink(top / "removed")
    mount.unmount()

    fed.mount(options=access)
    for kind, handle in handles.items():
        with opened_by_handle(top, handle, os.O_PATH) as fd:
            assert os.fstat(fd).st_ino == inodes[kind]
            if kind == "directory":
                assert os.readlink(f"/proc/self/fd/{fd}") == str(top / "z/b/directory")
    with opened_by_handle(top, handles["file"], os.O_WRONLY | os.O_APPEND) as fd:
        os.write(fd, b" and more")
    assert (top / "z/b/file").read_bytes() == b"data and more"
    assert errno_of(opened_by_handle(top, removed, os.O_RDONLY).__enter__) == errno.ESTALE
    assert {kind: birth_ns(top / "z/b" / kind) for kind in KINDS} == births


@pytest.mark.root
def test_a_file_handle_survives_the_replacement_of_the_files_bytes(fed):
    path = fed.mount().path / "file"
    path.write_bytes(b"old")
    handles = [handle_of(path)]
    with opened(path, os.O_RDONLY):
        (site,) = fed.json("where", "/file")["sites"]
        fed.ctl("migrate", "/file", "--to", next(name for name in fed.sites if name != site))
        (fed.mount("other").path / "file").write_bytes(b"new")
        assert path.read_bytes() == b"new"
        handles.append(handle_of(path))
    fed.mounts[0].unmount()
    fed.mount()
    for handle in handles:

        def is_readable(handle=handle):
            # The kernel reports the close of the one before a moment late.
            with contextlib.suppress(OSError), opened_by_handle(path.parent, handle, os.O_RDONLY) as fd:
                return os.read(fd, 10) == b"new"

        rig.wait_until(is_readable)
