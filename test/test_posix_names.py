"""Names, links, renames and listings behave as on a local filesystem."""

import ctypes
import errno
import os
import socket
import stat

import pytest

from rig import RENAME_EXCHANGE, RENAME_NOREPLACE, errno_of, in_processes, libc, opened, renameat2


def touch_all(directory, count):
    names = {f"entry-{number:05}-{'x' * (number % 60)}" for number in range(count)}
    for name in names:
        os.close(os.open(directory / name, os.O_CREAT | os.O_WRONLY))
    return names


class Dirent(ctypes.Structure):
    _fields_ = (
        ("ino", ctypes.c_uint64),
        ("offset", ctypes.c_int64),
        ("length", ctypes.c_ushort),
        ("type", ctypes.c_ubyte),
        ("name", ctypes.c_char * 256),
    )


class DirectoryStream:
    """The C library's DIR, for the calls that Python lacks."""

    def __init__(self, path):
        libc.opendir.restype = ctypes.c_void_p
        libc.readdir64.restype = ctypes.POINTER(Dirent)
        libc.telldir.restype = ctypes.c_long
        self.handle = ctypes.c_void_p(libc.opendir(os.fsencode(path)))
        assert self.handle, os.strerror(ctypes.get_errno())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        libc.closedir(self.handle)

    def __iter__(self):
        while entry := libc.readdir64(self.handle):
            yield os.fsdecode(entry.contents.name)

    def tell(self):
        return libc.telldir(self.handle)

    def seek(self, position):
        libc.seekdir(self.handle, ctypes.c_long(position))

    def rewind(self):
        libc.rewinddir(self.handle)


def test_exclusive_create_has_one_winner(root):
    def create():
        return errno_of(os.open, root / "lock", os.O_CREAT | os.O_EXCL | os.O_WRONLY)

    assert sorted(in_processes(*[create] * 4)) == [0, errno.EEXIST, errno.EEXIST, errno.EEXIST]


def test_wrong_kind_of_name_gives_the_usual_errno(root):
    (root / "dir/child").mkdir(parents=True)
    (root / "file").touch()
    assert errno_of(os.mkdir, root / "file") == errno.EEXIST
    assert errno_of(os.mkdir, root / "missing/dir") == errno.ENOENT
    assert errno_of(os.mkdir, root / "file/dir") == errno.ENOTDIR
    assert errno_of(os.rmdir, root / "dir") == errno.ENOTEMPTY
    assert errno_of(os.rmdir, root / "file") == errno.ENOTDIR
    assert errno_of(os.unlink, root / "dir") == errno.EISDIR
    assert errno_of(os.unlink, root / "missing") == errno.ENOENT
    assert errno_of(os.link, root / "dir", root / "link") == errno.EPERM


def test_hard_links_share_one_inode(root):
    (root / "dir").mkdir()
    first, second = root / "first", root / "dir/second"
    first.write_bytes(b"old")
    os.link(first, second)
    second.write_bytes(b"through the second name")
    second.chmod(0o600)
    assert first.stat().st_ino == second.stat().st_ino
    assert (first.stat().st_nlink, first.stat().st_mode & 0o777) == (2, 0o600)
    assert first.read_bytes() == b"through the second name"
    first.unlink()
    assert second.stat().st_nlink == 1
    assert second.read_bytes() == b"through the second name"


def test_directory_link_count_follows_its_subdirectories(root):
    for name in ("a/one", "a/two", "b"):
        (root / name).mkdir(parents=True)
    (root / "a/file").touch()
    assert [(root / name).stat().st_nlink for name in "ab"] == [4, 2]
    os.rename(root / "a/one", root / "b/one")
    (root / "a/two").rmdir()
    assert [(root / name).stat().st_nlink for name in "ab"] == [2, 3]


def test_symbolic_link_keeps_any_target(root):
    for number, target in enumerate([b"missing", b"/a//b/../", b"\xff\n\x01", b"x" * 4095]):
        link = os.fsencode(root / str(number))
        os.symlink(target, link)
        assert os.readlink(link) == target
        assert (os.lstat(link).st_mode, os.lstat(link).st_size) == (stat.S_IFLNK | 0o777, len(target))


def test_symbolic_links_are_followed_but_not_in_circles(root):
    (root / "link").symlink_to("target")
    (root / "link").write_bytes(b"created through the link")
    (root / "loop").symlink_to("loop")
    assert (root / "target").read_bytes() == b"created through the link"
    assert errno_of(os.stat, root / "loop") == errno.ELOOP


def test_fifo_and_socket_carry_data(root):
    os.mkfifo(root / "fifo")
    with opened(root / "fifo", os.O_RDWR) as fd:
        os.write(fd, b"piped")
        assert os.read(fd, 10) == b"piped"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as endpoint:
        endpoint.bind(str(root / "socket"))
        endpoint.sendto(b"sent", str(root / "socket"))
        assert endpoint.recv(10) == b"sent"
    assert (root / "fifo").is_fifo()
    assert (root / "socket").is_socket()


@pytest.mark.root
def test_device_nodes_keep_their_numbers(root):
    for name, kind in (("char", stat.S_IFCHR), ("block", stat.S_IFBLK)):
        os.mknod(root / name, kind | 0o600, os.makedev(300, 70000))
        status = (root / name).stat()
        assert (status.st_mode, status.st_rdev) == (kind | 0o600, os.makedev(300, 70000))


def test_file_made_by_mknod_can_be_written(root):
    os.mknod(root / "file", stat.S_IFREG | 0o644)
    assert (root / "file").read_bytes() == b""
    (root / "file").write_bytes(b"data")
    assert (root / "file").read_bytes() == b"data"


def test_rename_replaces_a_file_and_keeps_the_inode(root):
    (root / "dir").mkdir()
    (root / "new").write_bytes(b"new")
    (root / "dir/old").write_bytes(b"old contents")
    inode = (root / "new").stat().st_ino
    os.rename(root / "new", root / "dir/old")
    assert os.listdir(root) == ["dir"]
    assert (root / "dir/old").read_bytes() == b"new"
    assert (root / "dir/old").stat().st_ino == inode


def test_rename_between_links_of_one_file_changes_nothing(root):
    (root / "a").touch()
    os.link(root / "a", root / "b")
    os.rename(root / "a", root / "b")
    assert sorted(os.listdir(root)) == ["a", "b"]


def test_rename_replaces_only_an_empty_directory(root):
    for name in ("source/child", "full/child", "empty"):
        (root / name).mkdir(parents=True)
    (root / "file").touch()
    assert errno_of(os.rename, root / "source", root / "full") == errno.ENOTEMPTY
    assert errno_of(os.rename, root / "source", root / "file") == errno.ENOTDIR
    assert errno_of(os.rename, root / "file", root / "empty") == errno.EISDIR
    os.rename(root / "source", root / "empty")
    assert sorted(os.listdir(root)) == ["empty", "file", "full"]
    assert os.listdir(root / "empty") == ["child"]


def test_directory_cannot_move_into_its_own_subtree(root):
    (root / "a/b/c").mkdir(parents=True)
    assert errno_of(os.rename, root / "a", root / "a/b/c/a") == errno.EINVAL
    assert errno_of(renameat2, root / "a", root / "a/b", RENAME_EXCHANGE) == errno.EINVAL
    assert (root / "a/b/c").is_dir()


def test_rename_noreplace_spares_the_target(root):
    (root / "a").write_bytes(b"a")
    (root / "b").write_bytes(b"b")
    assert errno_of(renameat2, root / "a", root / "b", RENAME_NOREPLACE) == errno.EEXIST
    renameat2(root / "a", root / "c", RENAME_NOREPLACE)
    assert {path.name: path.read_bytes() for path in root.iterdir()} == {"b": b"b", "c": b"a"}


def test_rename_exchange_swaps_a_file_and_a_directory(root):
    (root / "left/item/child").mkdir(parents=True)
    (root / "right").mkdir()
    (root / "right/item").write_bytes(b"file")
    renameat2(root / "left/item", root / "right/item", RENAME_EXCHANGE)
    assert (root / "left/item").read_bytes() == b"file"
    assert os.listdir(root / "right/item") == ["child"]
    assert [(root / name).stat().st_nlink for name in ("left", "right")] == [2, 3]
    assert errno_of(renameat2, root / "left/item", root / "missing", RENAME_EXCHANGE) == errno.ENOENT


def test_unlinked_file_lives_while_open(root):
    with opened(root / "file") as fd:
        os.write(fd, b"before")
        (root / "file").unlink()
        assert os.listdir(root) == []
        root.rmdir()
        os.write(fd, b" and after")
        os.ftruncate(fd, 10)
        os.fchmod(fd, 0o600)
        os.fsync(fd)
        status = os.fstat(fd)
        assert (status.st_nlink, status.st_size, status.st_mode & 0o777) == (0, 10, 0o600)
        with opened(f"/proc/self/fd/{fd}", os.O_RDONLY) as again:
            assert os.read(again, 100) == b"before and"


def test_replaced_file_lives_while_open(root):
    (root / "file").write_bytes(b"old")
    (root / "next").write_bytes(b"newer")
    with opened(root / "file", os.O_RDONLY) as fd:
        os.rename(root / "next", root / "file")
        assert (os.read(fd, 10), os.fstat(fd).st_nlink) == (b"old", 0)
        assert (root / "file").read_bytes() == b"newer"


def test_removed_directory_is_empty_and_takes_no_names(root):
    (root / "dir").mkdir()
    with opened(root / "dir", os.O_RDONLY) as fd:
        (root / "dir").rmdir()
        assert os.listdir(fd) == []
        assert errno_of(os.mkdir, "child", dir_fd=fd) == errno.ENOENT


def test_name_may_hold_any_bytes(root):
    names = [b"n" + bytes([byte]) for byte in range(1, 256) if byte != ord("/")]
    names += [b"...", b" ", b"+", b"a+b.csv", b"%2F", "\u00e9".encode(), "e\u0301".encode()]
    for name in names:
        (root / os.fsdecode(name)).write_bytes(name)
    assert {os.fsencode(path.name): path.read_bytes() for path in root.iterdir()} == {n: n for n in names}


def test_name_may_be_255_bytes_and_no_more(root):
    longest, too_long = root / ("n" * 255), root / ("n" * 256)
    longest.touch()
    assert os.statvfs(root).f_namemax == 255
    for call in (os.stat, os.mkdir, os.mkfifo, os.unlink, longest.rename):
        assert errno_of(call, too_long) == errno.ENAMETOOLONG
    assert errno_of(os.open, too_long, os.O_CREAT | os.O_WRONLY) == errno.ENAMETOOLONG
    assert os.listdir(root) == [longest.name]


def test_listing_agrees_with_stat(root):
    (root / "file").touch()
    (root / "dir").mkdir()
    (root / "link").symlink_to("missing")
    entries = list(os.scandir(root))
    kinds = {entry.name: (entry.is_file(), entry.is_dir(), entry.is_symlink()) for entry in entries}
    assert kinds == {"file": (True, False, False), "dir": (False, True, False), "link": (False, False, True)}
    assert [entry.inode() for entry in entries] == [os.lstat(entry.path).st_ino for entry in entries]


def test_big_directory_lists_each_name_once(root):
    names = touch_all(root, 2500)
    with DirectoryStream(root) as stream:
        assert sorted(stream) == sorted([".", "..", *names])


def test_deleting_while_listing_skips_no_name(root):
    names = touch_all(root, 1200)
    seen = []
    for entry in os.scandir(root):
        seen.append(entry.name)
        os.unlink(entry.path)
    assert sorted(seen) == sorted(names)
    assert os.listdir(root) == []


def test_seekdir_returns_to_a_told_position(root):
    touch_all(root, 300)
    with DirectoryStream(root) as stream:
        names, positions = zip(*((name, stream.tell()) for name in stream), strict=True)
        for index in (250, 0, 1, 120, 301):
            stream.seek(positions[index])
            assert tuple(stream) == names[index + 1 :]


def test_rewinddir_shows_the_present_names(root):
    (root / "old").touch()
    with DirectoryStream(root) as stream:
        assert sorted(stream) == [".", "..", "old"]
        os.rename(root / "old", root / "new")
        stream.rewind()
        assert sorted(stream) == [".", "..", "new"]
