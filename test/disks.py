"""Machines with a disk of their own, which can lose power, drop writes and fill up.

A disk is ext4 on a loop device, whose image is a sparse file on a tmpfs. `mount -o loop` picks the device,
which is safe among many processes, and the kernel frees it with its last user. Every mount lies below a
federation's directory, so the federation or the watchdog detaches it.
"""

import contextlib
import ctypes
import fcntl
import os
import signal
import struct
from pathlib import Path

import rig

MIB = 1 << 20
BLOCK = 4096
DISK_BYTES = 96 * MIB
# The first block group holds the journal, the inodes and the directories. Files go there last.
METADATA_BYTES = 16 * MIB
MKFS = (
    f"mkfs.ext4 -q -b {BLOCK} -g {METADATA_BYTES // BLOCK} -G 256 -N 16384 -m 0 -J size=4 -O ^resize_inode"
    " -E packed_meta_blocks=1,lazy_itable_init=1,lazy_journal_init=1"
)
# The journal is not committed by a timer, and blocks are allocated in order from the second group on.
# Without unwritten extents, a block whose write was dropped reads as zeros, with no error.
MOUNT_OPTIONS = "loop,commit=300,errors=continue,noinit_itable,mb_optimize_scan=0,nodioread_nolock"
# Stops all I/O at once, without writing out the journal, so that the image stands still while it is copied.
EXT4_SHUTDOWN, NO_LOG_FLUSH = 0x8004587D, struct.pack("I", 2)
FITRIM = 0xC0185879
SYNC_FILE_RANGE_WRITE = 2

AVAILABLE = rig.IS_ROOT and os.path.exists("/dev/loop-control")


def device_of(fd):
    """The directory in /sys of the block device that a file is on."""
    device = os.fstat(fd).st_dev
    return Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}").resolve()


def detach(point):
    rig.run("umount", "--no-canonicalize", "--lazy", point)


@contextlib.contextmanager
def space_taken(top, leave=0):
    """Takes all but `leave` bytes of the filesystem of the open directory `top`, with a nameless file."""
    with rig.opened(f"/proc/self/fd/{top}", os.O_RDWR | os.O_TMPFILE) as fd:
        status = os.fstatvfs(top)
        size, step = 0, status.f_blocks * status.f_frsize
        step = 1 << step.bit_length()
        while step >= BLOCK:
            fits = step == BLOCK or step <= os.fstatvfs(top).f_bavail * status.f_frsize
            if fits and not rig.errno_of(rig.fallocate, fd, 0, size, step):
                size += step
            else:
                step //= 2
        if leave:
            os.ftruncate(fd, max(size - leave, 0))
        yield


class Disk:
    """A new filesystem, mounted at `point`. Its images are kept below the directory `store`."""

    def __init__(self, point, store, size=DISK_BYTES):
        assert size >= 2 * METADATA_BYTES
        self.point, self.store, self.size = point, store, size
        self.images = 0
        self.image = self.new_image()
        rig.run(*MKFS.split(), self.image, f"{size // 1024}k")
        point.mkdir(parents=True, exist_ok=True)
        self.boot()

    def new_image(self):
        """Each has a tmpfs to itself, so that no room appears there when an older one is freed."""
        self.images += 1
        directory = self.store / str(self.images)
        directory.mkdir(parents=True)
        rig.run("mount", "-t", "tmpfs", "-o", f"size={self.size + MIB},huge=never", "image", directory)
        return directory / "image"

    def copy_image(self):
        copy = self.new_image()
        rig.run("cp", "--sparse=always", self.image, copy)
        return copy

    def is_on(self):
        return self.point in rig.mounts_below(self.point)

    @contextlib.contextmanager
    def top(self):
        """The open top directory. Were the disk unmounted, as the watchdog leaves it, that path would lead to
        the filesystem that the tests run on, which no fault may touch."""
        with rig.opened(self.point, os.O_RDONLY | os.O_DIRECTORY) as fd:
            backing = device_of(fd) / "loop/backing_file"
            is_own = backing.exists() and backing.read_text() == f"{self.image}\n"
            assert is_own, f"the disk of {self.point} is not mounted"
            yield fd

    def boot(self):
        rig.run("mount", "-t", "ext4", "-o", MOUNT_OPTIONS, self.image, self.point)
        # Blocks that ext4 sets aside for small files are not trimmed, and so would never drop a write.
        with self.top() as top:
            Path("/sys/fs/ext4", device_of(top).name, "mb_group_prealloc").write_text("0")

    def cut_power(self):
        """Loses all that has not reached the disk, and unmounts it. Files that are still open fail."""
        with self.top() as top:
            fcntl.ioctl(top, EXT4_SHUTDOWN, NO_LOG_FLUSH)
        old, self.image = self.image, self.copy_image()
        detach(self.point)
        detach(old.parent)

    def sync(self):
        """Writes everything out as `sync -f` does, and returns the errno, or 0."""
        with self.top() as top:
            return rig.errno_of(lambda: rig.check_libc(rig.libc.syncfs(top)))

    def takes_writes(self):
        """False once ext4 has given up, as it does if it cannot write a block of a file's list of extents."""
        with self.top() as top:
            return not rig.errno_of(os.utime, top)

    def open_files(self):
        """A descriptor of each file in turn."""
        for directory, _, names in os.walk(self.point):
            for name in names:
                flags = os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW
                with contextlib.suppress(OSError), rig.opened(Path(directory, name), flags) as fd:
                    yield fd

    def drop_caches(self):
        """Forgets the clean pages of every file, and starts to write out the dirty ones."""
        for fd in self.open_files():
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)

    def start_writeback(self):
        """As the kernel does in the background: nobody waits for it, or sees its errors."""
        for fd in self.open_files():
            rig.libc.sync_file_range(fd, ctypes.c_int64(0), ctypes.c_int64(0), SYNC_FILE_RANGE_WRITE)

    @contextlib.contextmanager
    def snapshot(self):
        """A directory with what a power cut would leave now. Nothing should be syncing while it is taken."""
        image = self.copy_image()
        point = image.parent / "mounted"
        point.mkdir()
        rig.run("mount", "-t", "ext4", "-o", "loop", image, point)
        try:
            yield point
        finally:
            detach(image.parent)

    @contextlib.contextmanager
    def full(self, leave=0):
        """No more than `leave` bytes are free. What is deleted meanwhile is free again."""
        with self.top() as top, space_taken(top, leave):
            yield

    @contextlib.contextmanager
    def dropping_writes(self):
        """Writeback to new blocks of files fails. Their pages stay cached and clean, and the disk has zeros.

        Overwrites of blocks that are on the disk succeed, and so do the journal and directories. Nothing is
        lost until something writes the pages out: an fsync, or `sync()`. These fail with ENOSPC or EIO.
        """
        with self.top() as top, rig.opened(self.image, os.O_RDWR) as image:
            rig.fallocate(image, 0, 0, METADATA_BYTES)
            fcntl.ioctl(top, FITRIM, struct.pack("QQQ", METADATA_BYTES, self.size, 0))
            with rig.opened(self.image.parent, os.O_RDONLY | os.O_DIRECTORY) as store, space_taken(store):
                yield


class Machines:
    """Gives a disk to each of `names` in a federation that has not been started.

    A name is "mdm", "site-NAME", or the name of a mount, whose disk holds its journal and cache.
    """

    def __init__(self, fed, names, size=DISK_BYTES):
        self.fed = fed
        if "mdm" in names:
            self.keep_apart()
        self.disks = {name: Disk(self.directory(name), fed.dir / "disks" / name, size) for name in names}
        if "mdm" in names:
            self.keep_apart()
            self["mdm"].sync()

    def __getitem__(self, name):
        return self.disks[name]

    def keep_apart(self):
        """The manager's directory has every daemon's process id and log, which must outlive its power."""
        self.fed.path.mkdir(exist_ok=True)
        for name in ("run", "log"):
            (self.fed.dir / f"daemon-{name}").mkdir(exist_ok=True)
            (self.fed.path / name).symlink_to(f"../daemon-{name}")

    def directory(self, name):
        if name == "mdm":
            return self.fed.path
        if name.startswith("site-"):
            return self.fed.site_root(name.removeprefix("site-"))
        return self.fed.dir / "cache" / name

    def pids(self, name):
        """The machine's process, if it is running."""
        is_daemon = name == "mdm" or name.startswith("site-")
        pid_file = (self.fed.path if is_daemon else self.fed.dir) / "run" / f"{name}.pid"
        with contextlib.suppress(FileNotFoundError, ValueError):
            return list({int(pid_file.read_text())} & set(rig.own_pids(self.fed.dir)))
        return []

    def cut_power(self, *names, also=()):
        """The machines stop at once, with the processes `also`, and lose all that was not synced.

        Their processes are dead before their disks fail, so none of them answers with an I/O error. A name
        that has no disk only dies. A mount that opens a site's directory itself is on that site's machine.
        """
        pids = [*also, *(pid for name in names for pid in self.pids(name))]
        self.fed.disturbed = True
        rig.signal_all(pids, signal.SIGSTOP)
        rig.signal_all(pids, signal.SIGKILL)
        rig.wait_until(lambda: not any(map(rig.is_running, pids)), 60, f"{', '.join(names)} to die")
        for name in names:
            if name in self.disks:
                self[name].cut_power()

    def boot(self):
        """Starts every disk and daemon that is off. Mounts are left to `fed.mount`."""
        for disk in self.disks.values():
            if not disk.is_on():
                disk.boot()
        self.fed.up()

    def await_idle_disks(self):
        """An agent starts by timing its disk. The blocks that this frees drop no write until a sync."""

        def all_are_timed():
            return all(site["storage_bandwidth"] for site in self.fed.json("status")["sites"])

        rig.wait_until(all_are_timed, 60, "the sites' disks to be timed")
        for disk in self.disks.values():
            disk.sync()
