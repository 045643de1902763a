"""Seeded random operations give the same results on mounts as on a local directory.

An operation is a function of a `Side` and a random generator. It runs once on each side with generators
in the same state, so it makes the same choices for as long as the sides agree.
"""

import errno
import hashlib
import mmap
import os
import random
import stat

import pytest

import rig
from rig import KEEP_SIZE, PUNCH_HOLE, RENAME_EXCHANGE, RENAME_NOREPLACE, ZERO_RANGE, opened

NAMES = ("a", "b", "c", "d", "\udcff e")
XATTRS = ("user.one", "user.two", "user.three")
STEPS_PER_PACKING = 100
MAX_OFFSET = 300_000
MAX_HANDLES = 8
STEPS, QUICK_STEPS = 1200, 500

# Times that an operation sets lie before this; times from the clock, which differ by side, lie after.
CLOCK_START_NS = 1_500_000_000 * 10**9


class Side:
    """The directory that operations go to, and the descriptors they left open."""

    def __init__(self, root):
        self.root = root
        self.handles = []
        self.known = []

    def old_path(self, rng):
        """Usually a path that exists."""
        if self.known and rng.random() < 0.9:
            return self.root / rng.choice(self.known)
        return self.new_path(rng)

    def new_path(self, rng):
        """A path whose parent usually exists."""
        parents = ["", *(path for path in self.known if path.endswith("/") or rng.random() < 0.1)]
        return self.root / rng.choice(parents) / rng.choice(NAMES)

    def close(self):
        while self.handles:
            os.close(self.handles.pop())


def paths_below(directory, prefix=""):
    """Relative paths in a fixed order. Those of directories end in a slash."""
    for entry in sorted(os.scandir(directory), key=lambda entry: entry.name):
        if entry.is_dir(follow_symlinks=False):
            yield f"{prefix}{entry.name}/"
            yield from paths_below(entry.path, f"{prefix}{entry.name}/")
        else:
            yield prefix + entry.name


def summary(status):
    result = {
        "mode": stat.filemode(status.st_mode),
        "mtime": status.st_mtime_ns if status.st_mtime_ns < CLOCK_START_NS else "from the clock",
    }
    if not stat.S_ISDIR(status.st_mode):
        result |= {"links": status.st_nlink, "size": status.st_size}
    return result


def digest(data):
    return len(data), hashlib.sha256(data).hexdigest()[:16]


def describe(path):
    status = path.lstat()
    if stat.S_ISLNK(status.st_mode):
        return summary(status) | {"target": os.readlink(path)}
    with opened(path, os.O_RDONLY) as fd:
        result = summary(os.fstat(fd))
        result["xattrs"] = {name: os.getxattr(fd, name) for name in os.listxattr(fd) if name in XATTRS}
        is_directory = stat.S_ISDIR(status.st_mode)
        result["contents"] = sorted(os.listdir(fd)) if is_directory else digest(os.read(fd, 1 << 24))
    return result


def snapshot(root):
    first_names, tree = {}, {}
    for path in paths_below(root):
        first_name = first_names.setdefault((root / path).lstat().st_ino, path)
        tree[path] = describe(root / path) | {"same inode as": first_name}
    return tree


def some_length(rng):
    return rng.randint(1, rng.choice((10, 5000, 150_000)))


def write(fd, rng):
    return os.pwrite(fd, rng.randbytes(some_length(rng)), rng.choice((0, rng.randrange(MAX_OFFSET))))


def read(fd, rng):
    return digest(os.pread(fd, some_length(rng), rng.choice((0, rng.randrange(MAX_OFFSET)))))


def fstat(fd, _rng):
    return summary(os.fstat(fd))


def fsync(fd, _rng):
    os.fsync(fd)


def futimens(fd, rng):
    os.utime(fd, ns=(0, rng.randrange(CLOCK_START_NS)))


# The next three end by touching the file, since filesystems differ on when they advance mtime.
def ftruncate(fd, rng):
    os.ftruncate(fd, rng.choice((0, rng.randrange(MAX_OFFSET))))
    os.utime(fd)


def fallocate(fd, rng):
    mode = rng.choice((0, KEEP_SIZE, PUNCH_HOLE | KEEP_SIZE, ZERO_RANGE, ZERO_RANGE | KEEP_SIZE))
    rig.fallocate(fd, mode, rng.randrange(MAX_OFFSET), some_length(rng))
    os.utime(fd)


def store(fd, rng):
    if (size := os.fstat(fd).st_size) == 0:
        return None
    start = rng.randrange(size)
    end = min(size, start + some_length(rng))
    with mmap.mmap(fd, size) as mapping:
        mapping[start:end] = rng.randbytes(end - start)
        mapping.flush()
        contents = digest(mapping[:])
    os.utime(fd)
    return contents


DESCRIPTOR_OPERATIONS = (write, write, write, read, read, fstat, fsync, futimens, ftruncate, fallocate, store)


def open_file(side, rng):
    flags = rng.choice((0, 0, 0, os.O_CREAT, os.O_CREAT, os.O_CREAT | os.O_EXCL, os.O_TRUNC, os.O_APPEND))
    path = side.new_path(rng) if flags & os.O_CREAT else side.old_path(rng)
    return os.open(path, os.O_RDWR | flags, 0o644)


def use_descriptor(fd, rng):
    operation = rng.choice(DESCRIPTOR_OPERATIONS)
    return operation.__name__, outcome(operation, fd, rng)


def open_use_close(side, rng):
    fd = open_file(side, rng)
    try:
        return [use_descriptor(fd, rng) for _ in range(rng.randint(1, 3))]
    finally:
        os.close(fd)


def open_handle(side, rng):
    side.handles.append(open_file(side, rng))
    if len(side.handles) > MAX_HANDLES:
        os.close(side.handles.pop(rng.randrange(MAX_HANDLES)))


def use_handle(side, rng):
    return use_descriptor(rng.choice(side.handles), rng) if side.handles else None


def mkdir(side, rng):
    side.new_path(rng).mkdir()


def rmdir(side, rng):
    directories = [path for path in side.known if path.endswith("/")]
    (side.root / rng.choice([*directories, rng.choice(NAMES)])).rmdir()


def unlink(side, rng):
    side.old_path(rng).unlink()


def link(side, rng):
    os.link(side.old_path(rng), side.new_path(rng), follow_symlinks=False)


def symlink(side, rng):
    side.new_path(rng).symlink_to(rng.choice(NAMES))


def rename(side, rng):
    target = rng.choice((side.old_path, side.new_path))(rng)
    rig.renameat2(side.old_path(rng), target, rng.choice((0, 0, RENAME_NOREPLACE, RENAME_EXCHANGE)))


def truncate(side, rng):
    path = side.old_path(rng)
    os.truncate(path, rng.randrange(MAX_OFFSET))
    os.utime(path)


def chmod(side, rng):
    side.old_path(rng).chmod(0o700 | rng.randrange(0o100))


def utime(side, rng):
    os.utime(side.old_path(rng), ns=(0, rng.randrange(CLOCK_START_NS)), follow_symlinks=False)


def setxattr(side, rng):
    flags = rng.choice((0, os.XATTR_CREATE, os.XATTR_REPLACE))
    os.setxattr(side.old_path(rng), rng.choice(XATTRS), rng.randbytes(rng.randrange(200)), flags)


def removexattr(side, rng):
    os.removexattr(side.old_path(rng), rng.choice(XATTRS))


def inspect(side, rng):
    return describe(side.old_path(rng))


WEIGHTS = {
    open_use_close: 12,
    inspect: 8,
    rename: 6,
    unlink: 3,
    mkdir: 3,
    rmdir: 2,
    link: 2,
    symlink: 1,
    truncate: 1,
    chmod: 1,
    utime: 2,
    setxattr: 2,
    removexattr: 1,
}
HANDLE_WEIGHTS = {open_handle: 4, use_handle: 12}


def outcome(operation, *args):
    try:
        return operation(*args)
    except OSError as error:
        return errno.errorcode[error.errno]


def run_operations(roots, model_root, seed, burst, pack):
    """Sends each operation to `model_root` and to one of `roots`, which are mounts of one directory.

    The root changes after `burst` operations on average. Only in long bursts are leases won and used.

    Contents are close-to-open between mounts, so descriptors stay open only if there is one root.
    """
    weights = WEIGHTS | HANDLE_WEIGHTS if len(roots) == 1 else WEIGHTS
    rng = random.Random(seed)
    model, subject = Side(model_root), Side(roots[0])
    try:
        for step in range(QUICK_STEPS if rig.Federation.quick else STEPS):
            [operation] = rng.choices(list(weights), list(weights.values()))
            if burst == 1 or rng.random() < 1 / burst:
                subject.root = rng.choice(roots)
            if pack and step % STEPS_PER_PACKING == 0:
                pack()
            subject.known = model.known = list(paths_below(model_root))
            step_seed = rng.random()
            expected = outcome(operation, model, random.Random(step_seed))
            actual = outcome(operation, subject, random.Random(step_seed))
            assert actual == expected, f"seed {seed}, step {step}: {operation.__name__} in {subject.root}"
    finally:
        model.close()
        subject.close()


def check_against_local_directory(data_path, mount_count, model_root, seed, burst=1, packed=False):
    with rig.Federation() as fed:
        if data_path == "plain":
            roots = [fed.site_root("a")] * mount_count
        else:
            fed.up()
            # A third mount takes another data path than the first two.
            paths = [data_path, data_path, "passthrough" if data_path == "agent" else "agent"][:mount_count]
            roots = [fed.mount(f"mnt{n}", rig.DATA_PATHS[path]).path for n, path in enumerate(paths)]

        if packed:
            fed.ctl("policy", "set", "/", "layout=packed")
        run_operations(roots, model_root, seed, burst, packed and (lambda: fed.ctl("sync")))
        expected = snapshot(model_root)
        assert len(expected) > 10
        for root in roots:
            assert snapshot(root) == expected

        if packed:
            assert "pack" in {each["kind"] for each in fed.json("where", "/")["objects"]}
            fed.ctl("fsck")
        if data_path != "plain":
            for mount in fed.mounts:
                mount.unmount()
            assert snapshot(fed.mount("fresh", rig.DATA_PATHS[data_path]).path) == expected


@pytest.mark.parametrize("seed", [1, 2])
def test_one_mount_behaves_like_a_local_directory(data_path, tmp_path, seed):
    check_against_local_directory(data_path, 1, tmp_path, seed)


def test_two_mounts_behave_like_one_local_directory(data_path, tmp_path):
    check_against_local_directory(data_path, 2, tmp_path, seed=3)


def test_three_mounts_on_mixed_data_paths_behave_like_one_local_directory(tmp_path):
    check_against_local_directory("passthrough", 3, tmp_path, seed=4)


def test_mounts_that_take_long_turns_behave_like_one_local_directory(tmp_path):
    check_against_local_directory("agent", 3, tmp_path, seed=6, burst=40)


@pytest.mark.parametrize(("way", "mount_count"), [("passthrough", 1), ("agent", 1), ("agent", 3)])
def test_a_packed_directory_behaves_like_a_local_one(tmp_path, way, mount_count):
    check_against_local_directory(way, mount_count, tmp_path, seed=7, burst=10, packed=True)
