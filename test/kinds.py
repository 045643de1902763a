"""One inode of each type."""

import ctypes
import os
import stat
import struct

import rig

KINDS = ["file", "directory", "symlink", "fifo", "socket", *(["device"] if rig.IS_ROOT else [])]
AT_FDCWD, AT_SYMLINK_NOFOLLOW, AT_SYMLINK_FOLLOW = -100, 0x100, 0x400
STATX_BTIME, BTIME_OFFSET = 0x800, 80


def make_kind(kind, path):
    """Returns the inode's number."""
    if kind == "file":
        path.write_bytes(b"data")
    elif kind == "directory":
        path.mkdir()
    elif kind == "symlink":
        path.symlink_to("target")
    else:
        mode = {"fifo": stat.S_IFIFO, "socket": stat.S_IFSOCK, "device": stat.S_IFCHR}[kind]
        os.mknod(path, mode | 0o644, os.makedev(1, 3) if kind == "device" else 0)
    return path.lstat().st_ino


def birth_ns(path):
    """None if the filesystem does not know."""
    result = ctypes.create_string_buffer(256)
    rig.check_libc(rig.libc.statx(AT_FDCWD, os.fsencode(path), AT_SYMLINK_NOFOLLOW, STATX_BTIME, result))
    seconds, ns = struct.unpack_from("qI", result, BTIME_OFFSET)
    return seconds * 10**9 + ns if struct.unpack_from("I", result)[0] & STATX_BTIME else None
