"""What tests of several topics do to a federation, its processes and its files."""

import contextlib
import errno
import fcntl
import functools
import multiprocessing
import os
import random
import shutil
import signal
import sqlite3
import stat
import struct
from pathlib import Path

import psycopg2

import rig
from rig import opened, wait_until
from tables import sites

KIB, MIB = 1 << 10, 1 << 20
FLOCK = struct.Struct("hhqqi4x")
PATIENCE_S = 30
UNHURRIED = rig.UNHURRIED


def contents_for(name, size=2000):
    return random.Random(str(name)).randbytes(size)


def fill(directory, count, size=2000):
    """Writes `count` files, and returns their contents by name."""
    files = {f"f{n:04}": contents_for(f"{directory.name}/{n}", size) for n in range(count)}
    for name, data in files.items():
        (directory / name).write_bytes(data)
    return files


def read_all(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def make_directory(mount, name="d"):
    """A new directory, on which the mount holds the exclusive lease."""
    (mount.path / name).mkdir()
    return mount.path / name


def query_catalog(fed, sql, *values):
    """Reads what has been committed, without recalling any lease."""
    if fed.catalog == "sqlite":
        with contextlib.closing(sqlite3.connect(f"file:{fed.path}/catalog.db?mode=ro", uri=True)) as catalog:
            return catalog.execute(sql, values).fetchall()
    with postgres_cursor(fed.catalog) as cursor:
        cursor.execute(sql.replace("?", "%s"), values)
        return [
            tuple(bytes(each) if isinstance(each, memoryview) else each for each in row) for row in cursor
        ]


@contextlib.contextmanager
def postgres_cursor(url):
    with contextlib.closing(psycopg2.connect(url, options="-c search_path=atlasfs")) as connection:
        connection.autocommit = True
        yield connection.cursor()


def committed_sizes(fed, directory="d"):
    rows = query_catalog(
        fed,
        "SELECT file.name, size FROM entry parent JOIN entry file ON file.dir = parent.ino"
        " JOIN inode ON inode.ino = file.ino WHERE parent.name = ?",
        directory.encode(),
    )
    return {name.decode(): size for name, size in rows}


def incidents(fed):
    return [incident["text"] for incident in fed.json("status")["incidents"]]


def is_stopped(pid):
    for task in Path(f"/proc/{pid}/task").iterdir():
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            if (task / "stat").read_text().rpartition(")")[2].split()[0] != "T":
                return False
    return True


@contextlib.contextmanager
def frozen(*pids):
    rig.signal_all(pids, signal.SIGSTOP)
    try:
        wait_until(lambda: all(map(is_stopped, pids)), what="processes to stop")
        yield
    finally:
        rig.signal_all(pids, signal.SIGCONT)


def agents(fed):
    return [fed.pid(f"site-{name}") for name in fed.sites]


def mount_tmpfs(directory, size):
    """The federation that the directory lies in unmounts it."""
    directory.mkdir(parents=True, exist_ok=True)
    rig.run("mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", directory)


def on_each(roots, function):
    """Calls `function(index, root)` for every root at once."""
    return rig.in_processes(*(functools.partial(function, *item) for item in enumerate(roots)))


def set_lock(fd, kind, start=0, length=0, command=fcntl.F_SETLK):
    fcntl.fcntl(fd, command, FLOCK.pack(kind, os.SEEK_SET, start, length, 0))


def interrupt(_number, _frame):
    raise OSError(errno.EINTR, "interrupted")


class Holder:
    """A process with one file open, which calls functions of its descriptor. Failures return their errno."""

    def __init__(self, path):
        self.pipe, remote = multiprocessing.Pipe()
        self.process = multiprocessing.Process(target=self.serve, args=(remote, path), daemon=True)
        self.process.start()
        remote.close()
        self.result()

    @staticmethod
    def serve(pipe, path):
        signal.signal(signal.SIGUSR1, interrupt)
        fd = os.open(path, os.O_RDWR | os.O_CREAT, 0o644)
        pipe.send(None)
        while True:
            function, args = pipe.recv()
            try:
                pipe.send(function(fd, *args))
            except OSError as error:
                pipe.send(errno.errorcode[error.errno])

    def start(self, function, *args):
        self.pipe.send((function, args))

    def result(self):
        assert self.pipe.poll(PATIENCE_S), "the call did not return"
        return self.pipe.recv()

    def __call__(self, function, *args):
        self.start(function, *args)
        return self.result()

    def kill(self):
        self.process.kill()
        self.process.join(PATIENCE_S)


def crash(mount):
    os.kill(mount.pid, signal.SIGKILL)
    wait_until(lambda: not rig.is_running(mount.pid), what="the mount to die")


def invite(fed, role, name):
    path = fed.dir / f"{name}.conf"
    fed.ctl("invite", "--role", role, name, "-o", path)
    return path


def write_durably(path, data=b"data"):
    with opened(path) as fd:
        os.write(fd, data)
        os.fsync(fd)


def await_state(fed, site, state):
    rig.wait_until(lambda: sites(fed)[site]["state"] == state, 20, f"site {site} to be {state}")


@contextlib.contextmanager
def small_sites(**megabytes):
    """A federation whose sites are each a tmpfs."""
    with rig.Federation(megabytes) as fed:
        for site, size in megabytes.items():
            rig.run("mount", "-t", "tmpfs", "-o", f"size={size}m", "site", fed.site_root(site))
        yield fed.up()


def snapshot(top):
    """What a faithful copy of a tree keeps, by relative path."""
    found = {}
    for path in [top, *top.rglob("*")]:
        info = path.lstat()
        contents = path.read_bytes() if stat.S_ISREG(info.st_mode) else path.is_symlink() and path.readlink()
        found[path.relative_to(top)] = info.st_mode, info.st_uid, info.st_gid, info.st_mtime_ns, contents
    return found


def fails(fed, *args):
    """Runs a command that must fail, and returns what it said."""
    result = fed.ctl(*args, check=False)
    assert result.returncode == 1, result
    return result.stderr


def lose_the_managers_disk(fed):
    for mount in fed.mounts:
        if mount.is_mounted():
            mount.unmount()
    for name in ("mdm", *(f"site-{site}" for site in fed.sites)):
        fed.kill(name)
    shutil.rmtree(fed.path)


def recover(fed, sites=None):
    words = [word for site in sites or fed.sites for word in ("--site", f"{site}={fed.site_root(site)}")]
    return fed.json("recover", fed.path, *words)
