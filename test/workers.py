"""Programs that work through a mount, and log what they tried and what was acknowledged.

Every write has a number, and its bytes say which write they are. All workers and the faults share one log,
which chaos_oracle.py reads. Each line is a time, a mount's name and one of these events:

    try FILE N PLACE COUNT   writes N, N + 1, ... are about to go to COUNT blocks from PLACE on, or N is about
                             to be appended as a line, if PLACE is -1
    closed FILE N...         these tries were acknowledged by close, and no call on that open file had failed
    synced FILE N...         these tries returned, and then an fsync of that open file succeeded
    failed FILE CALL WHY...  a write, fsync or close failed
    listed FILE              an fsync of the file's directory succeeded
    flushed FILE             `atlasctl sync` succeeded, and did not leave the file out
    read FILE PLACE FOUND    a block was read: the number of its write, or x and its bytes in hexadecimal
    removing FILE            nothing more is owed of the file
    done KIND BEGAN          a piece of work that began at this time has ended with no error
    error KIND BEGAN WHY...  or one of its calls has failed
"""

import contextlib
import hashlib
import itertools
import mmap
import os
import random
import subprocess
import sys
import threading
import time
from pathlib import Path

BLOCK = 4096
AT_END = -1
KINDS = (
    "creator",
    "overwriter",
    "mapper",
    "appender",
    "logger",
    "streamer",
    "batcher",
    "rereader",
    "holder",
    "reader",
)
SHARED_LOGS = ("log0", "log1", "log2")
FILES_EACH, BLOCKS_EACH = 4, 48
# Enough to be read ahead, and to be spread over two sites.
LARGE_BLOCKS = 520


def block(number):
    return number.to_bytes(8, "little") + hashlib.shake_128(b"%d" % number).digest(BLOCK - 8)


def line(number):
    """Lines differ in length, and some cross a page."""
    length = 3000 if number % 16 == 0 else 8 + number % 50
    return b"<%d %s>\n" % (number, hashlib.shake_128(b"%d" % number).hexdigest(length).encode())


def number_in(data):
    """The write that a block holds, or None."""
    number = int.from_bytes(data[:8], "little")
    return number if data == block(number) else None


class Log:
    def __init__(self, path, who):
        self.path, self.who = path, who
        # While this file exists nobody starts to sync, so that more is at stake when a disk fails.
        self.lull = path.with_suffix(".lull")

    def __call__(self, *words):
        with open(self.path, "ab", buffering=0) as log:
            log.write(" ".join(map(str, [f"{time.time():.3f}", self.who, *words])).encode() + b"\n")


class OpenFile:
    """A file that is open for writing, as a context manager. It can still be used after a call has failed."""

    def __init__(self, worker, path, flags=os.O_CREAT, first_path=None):
        """A file that is made as `first_path` is owed only once it has been renamed to `path`."""
        self.worker, self.name = worker, worker.name_of(path)
        self.fd = os.open(first_path or path, os.O_RDWR | flags, 0o644)
        self.returned, self.failed, self.memory = [], False, None

    def __enter__(self):
        return self

    def __exit__(self, _type, error, _traceback):
        try:
            with self.noting_failure("close"):
                os.close(self.fd)
        finally:
            # A mapping has a descriptor of its own. Closed first, that would take the error and ignore it.
            if self.memory:
                self.memory.close()
        if self.returned and not self.failed and not error:
            self.worker.log("closed", self.name, *self.returned)

    @contextlib.contextmanager
    def noting_failure(self, call):
        try:
            yield
        except OSError as error:
            self.failed = True
            self.worker.log("failed", self.name, call, error)
            self.worker.log("error", *self.worker.piece, call, self.name, error)
            raise

    @contextlib.contextmanager
    def trying(self, place, count=1):
        first = self.worker.take_numbers(count)
        self.worker.log("try", self.name, first, place, count)
        with self.noting_failure("write"):
            yield range(first, first + count)
        self.returned.append(first)

    def write(self, place, count=1):
        with self.trying(place, count) as numbers:
            if os.pwrite(self.fd, b"".join(map(block, numbers)), place * BLOCK) != count * BLOCK:
                raise OSError("a short write")
        return numbers[0]

    def append(self):
        with self.trying(AT_END) as (number,):
            if os.write(self.fd, line(number)) != len(line(number)):
                raise OSError("a short write")

    def store(self, place):
        self.memory = self.memory or mmap.mmap(self.fd, BLOCKS_EACH * BLOCK)
        with self.trying(place) as (number,):
            self.memory[place * BLOCK : (place + 1) * BLOCK] = block(number)

    def sync(self):
        self.worker.await_end_of_lull()
        with self.noting_failure("fsync"):
            os.fsync(self.fd)
        self.worker.log("synced", self.name, *self.returned)
        self.returned = []


def read_uncached(fd, place):
    os.posix_fadvise(fd, place * BLOCK, BLOCK, os.POSIX_FADV_DONTNEED)
    return os.pread(fd, BLOCK, place * BLOCK)


class Worker:
    """Each of KINDS is a method that does one piece of work, in the directory `top` or on the shared logs."""

    def __init__(self, mount, top, logs, events, life, seed):
        self.mount, self.top, self.logs = mount, mount / top, mount / logs
        self.log = Log(events, mount.name)
        self.next_number = life * 10**7 + 1
        self.rng = random.Random(f"{seed} {top} {life}")
        self.large_files = []
        self.piece = None

    def name_of(self, path):
        return path.relative_to(self.mount)

    def take_numbers(self, count):
        self.next_number += count
        return self.next_number - count

    def new_path(self):
        return self.top / f"f{self.take_numbers(1)}"

    def old_path(self):
        return self.top / f"f{self.rng.randrange(FILES_EACH)}"

    def chance(self, probability):
        return self.rng.random() < probability

    def rest(self, longest):
        time.sleep(self.rng.random() * longest)

    def await_end_of_lull(self):
        while self.log.lull.exists():
            time.sleep(0.05)

    def maybe_sync(self, file):
        if self.chance(0.3) and not self.log.lull.exists():
            file.sync()

    def log_read(self, path, place, data):
        self.log("read", self.name_of(path), place, number_in(data) or f"x{data.hex()}")

    def remove(self, path):
        self.log("removing", self.name_of(path))
        path.unlink()

    def make_large_file(self):
        if len(self.large_files) > 1:
            self.remove(self.large_files.pop(0))
        with OpenFile(self, path := self.new_path()) as file:
            self.large_files.append(path)
            file.write(0, LARGE_BLOCKS)
            file.sync()
        return path

    def creator(self):
        path = self.new_path()
        first_path = self.rng.choice([path, path.with_suffix(".tmp")])
        with OpenFile(self, path, os.O_CREAT | os.O_EXCL, first_path) as file:
            file.write(0, self.rng.choice([1, 1, 3, 20]))
            if first_path != path:
                first_path.rename(path)
            self.maybe_sync(file)
        if self.chance(0.3):
            self.remove(path)

    def overwriter(self):
        with OpenFile(self, self.old_path()) as file:
            for place in self.rng.sample(range(BLOCKS_EACH), 3):
                file.write(place)
            self.maybe_sync(file)

    def mapper(self):
        with OpenFile(self, self.old_path()) as file:
            if os.fstat(file.fd).st_size < BLOCKS_EACH * BLOCK:
                os.ftruncate(file.fd, BLOCKS_EACH * BLOCK)
            for place in self.rng.sample(range(BLOCKS_EACH), 2):
                file.store(place)
            self.maybe_sync(file)

    def appender(self):
        with OpenFile(self, self.old_path(), os.O_CREAT | os.O_APPEND) as file:
            file.append()
            self.maybe_sync(file)

    def logger(self):
        """Appends to a log that the other mounts append to: one line, or many while it stays open."""
        with OpenFile(self, self.logs / self.rng.choice(SHARED_LOGS), os.O_APPEND) as file:
            for _ in range(self.rng.choice([1, 1, 1, 20])):
                with contextlib.suppress(OSError):
                    file.append()
                    self.maybe_sync(file)
                self.rest(0.05)

    def streamer(self):
        """Keeps a file open through several faults, syncs it now and then, and goes on after errors."""
        with OpenFile(self, self.new_path()) as file:
            place = errors = 0
            while place < LARGE_BLOCKS and errors < 6:
                count = self.rng.choice([1, 4, 4, 32])
                place += count
                try:
                    file.write(place - count, count)
                    if self.chance(0.5):
                        # Reading makes a mount send what it was holding back.
                        read_uncached(file.fd, place - 1)
                    if self.chance(0.15) or place == count or errors:
                        file.sync()
                except OSError:
                    errors += 1
                self.rest(0.4)
            file.sync()

    def batcher(self):
        """Closes files without syncing them. Later it syncs their directory, and may run `atlasctl sync`."""
        (directory := self.new_path()).mkdir()
        paths = [directory / str(number) for number in range(12)]
        with contextlib.ExitStack() as stack:
            # These stay open, so that they fail if the mount is replaced by one that never knew of the files.
            fds = [os.open(each, os.O_RDONLY) for each in (directory, self.top)]
            for fd in fds:
                stack.callback(os.close, fd)
            for path in paths:
                with OpenFile(self, path) as file:
                    file.write(0, self.rng.choice([1, 3]))
                self.rest(0.3)
            self.rest(0.5)
            self.await_end_of_lull()
            for fd in fds:
                os.fsync(fd)
        for path in paths:
            self.log("listed", self.name_of(path))
        # A failure must not be cured by asking again.
        for _ in range(self.rng.choice([0, 2, 2, 2])):
            command = ["atlasctl", "sync", f"/{self.name_of(directory)}"]
            result = subprocess.run(command, capture_output=True, text=True, check=False)
            if result.returncode == 0:
                for name in map(self.name_of, paths):
                    if f"{name} " not in result.stdout + result.stderr:
                        self.log("flushed", name)
                break

    def rereader(self):
        """Reads each write back while others read the file from end to end.

        A write may fail after it returned, so an old block is wrong only if the next fsync succeeds.
        """
        path, done = self.make_large_file(), threading.Event()

        def read_through():
            with contextlib.suppress(OSError), open(path, "rb", buffering=0) as file:
                while not done.wait(0.02):
                    if not file.read(32 * BLOCK):
                        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                        file.seek(0)

        with contextlib.ExitStack() as stack:
            for _ in range(2):
                (thread := threading.Thread(target=read_through)).start()
                stack.callback(thread.join)
            stack.callback(done.set)
            file = stack.enter_context(OpenFile(self, path, 0))
            for _ in range(40):
                number = file.write(place := self.rng.randrange(LARGE_BLOCKS))
                if (data := read_uncached(file.fd, place)) != block(number):
                    break
                self.rest(0.04)
            file.sync()
            self.log_read(path, place, data)
        self.rest(4)

    def holder(self):
        """Holds a file open for reading while it is spread and moved, and overwrites and extends it."""
        path = self.make_large_file()
        with open(path, "rb", buffering=0) as held:
            for end in range(LARGE_BLOCKS, LARGE_BLOCKS + 3):
                self.rest(3)
                places = [self.rng.randrange(LARGE_BLOCKS), end]
                with OpenFile(self, path, 0) as file:
                    for place in places:
                        file.write(place)
                    self.maybe_sync(file)
                # Passthrough outlives a killed mount, and need not see later writes. This fails then.
                os.fstatvfs(held.fileno())
                for place in [*places, *self.rng.sample(range(LARGE_BLOCKS), 4)]:
                    self.log_read(path, place, read_uncached(held.fileno(), place))

    def reader(self):
        """Takes the other workers' leases away."""
        directory = self.rng.choice(sorted(self.top.parent.iterdir()) or [self.top])
        for path in itertools.islice(filter(Path.is_file, directory.iterdir()), 5):
            with contextlib.suppress(FileNotFoundError):
                path.read_bytes()
        self.rest(1)

    def run(self, kind):
        while True:
            self.piece = kind, f"{time.time():.3f}"
            try:
                getattr(self, kind)()
            except OSError as error:
                self.log("error", *self.piece, error)
            else:
                self.log("done", *self.piece)
            self.rest(0.2)


if __name__ == "__main__":
    Worker(*map(Path, sys.argv[2:6]), int(sys.argv[6]), sys.argv[7]).run(sys.argv[1])
