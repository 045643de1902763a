"""Programs that write through a mount and log what was acknowledged, and the check of that log.

Everything is written in blocks that say which write they are. A log has a line for each event:

    try FILE PLACE N      write N is about to be made, to block PLACE, or at the end if that is -1
    closed FILE N         write N was acknowledged by close
    synced FILE N         and also by fsync or msync, which covers the file's earlier writes
    removing FILE         nothing more is owed of it
    power                 the power failed, so only what was synced is owed
"""

import contextlib
import hashlib
import itertools
import mmap
import os
import random
import sys
import time
from collections import defaultdict
from pathlib import Path

BLOCK = 4096
AT_END = -1
KINDS = ("creator", "overwriter", "appender", "mapper", "reader")
FILES_EACH, BLOCKS_EACH, APPENDS_EACH, KEPT_FILES = 4, 48, 200, 60


def block(number):
    return number.to_bytes(8, "little") + hashlib.shake_128(b"%d" % number).digest(BLOCK - 8)


def number_in(data):
    """The write that a block holds: 0 for a hole, and None for anything that was never written."""
    number = int.from_bytes(data[:8], "little")
    return number if data == (block(number) if number else bytes(len(data))) else None


class Worker:
    def __init__(self, top, log, life, seed):
        self.top = top
        self.log_fd = os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644)
        self.life = life
        self.numbers = itertools.count(life * 10**9 + 1)
        self.rng = random.Random(f"{seed} {log.name} {life}")
        self.made = []
        self.appends = 0

    def log(self, *words):
        os.write(self.log_fd, " ".join(map(str, words)).encode() + b"\n")

    def write(self, name, places, put, flags=0, temporary=None):
        """`put` is given a descriptor, a place and a block."""
        numbers = [next(self.numbers) for _ in places]
        for place, number in zip(places, numbers, strict=True):
            self.log("try", name, place, number)
        syncs = self.rng.random() < 0.3
        fd = os.open(self.top / (temporary or name), os.O_RDWR | os.O_CREAT | flags, 0o644)
        try:
            for place, number in zip(places, numbers, strict=True):
                put(fd, place, block(number))
            if temporary:
                os.rename(self.top / temporary, self.top / name)
            if syncs:
                os.fsync(fd)
        finally:
            os.close(fd)
        for number in numbers:
            self.log("synced" if syncs else "closed", name, number)

    @staticmethod
    def pwrite(fd, place, data):
        if os.pwrite(fd, data, max(place, 0) * BLOCK) != BLOCK:
            raise OSError("a short write")

    @staticmethod
    def store(fd, place, data):
        if os.fstat(fd).st_size < BLOCKS_EACH * BLOCK:
            os.ftruncate(fd, BLOCKS_EACH * BLOCK)
        with mmap.mmap(fd, BLOCKS_EACH * BLOCK) as memory:
            memory[place * BLOCK : (place + 1) * BLOCK] = data

    def remember(self, name, kept):
        self.made.append(name)
        if len(self.made) > kept:
            self.log("removing", self.made[0])
            os.unlink(self.top / self.made.pop(0))

    def creator(self):
        name = f"f{next(self.numbers)}"
        self.write(
            name,
            range(self.rng.choice([1, 1, 3, 20])),
            self.pwrite,
            os.O_EXCL,
            self.rng.choice([None, f"{name}.tmp"]),
        )
        self.remember(name, KEPT_FILES)

    def overwriter(self):
        self.write(f"f{self.rng.randrange(FILES_EACH)}", self.rng.sample(range(BLOCKS_EACH), 3), self.pwrite)

    def mapper(self):
        self.write(f"f{self.rng.randrange(FILES_EACH)}", self.rng.sample(range(BLOCKS_EACH), 2), self.store)

    def appender(self):
        era, turn = divmod(self.appends, APPENDS_EACH)
        self.appends += 1
        name = f"f{self.life}-{era}-{turn % FILES_EACH}"
        if turn < FILES_EACH:
            self.remember(name, 3 * FILES_EACH)
        self.write(name, [AT_END], self.pwrite, os.O_APPEND)

    def reader(self):
        directory = self.rng.choice(sorted(self.top.parent.iterdir()) or [self.top])
        for path in list(directory.iterdir())[:5]:
            path.read_bytes()
        time.sleep(0.3)

    def run(self, kind):
        while True:
            with contextlib.suppress(OSError):
                getattr(self, kind)()
            time.sleep(self.rng.random() * 0.06)


def read_log(log):
    """For each file, its tries as {number: place}, and the numbers that are owed."""
    tries, closed, synced = defaultdict(dict), defaultdict(set), defaultdict(set)
    for event, *rest in map(str.split, log.read_text().splitlines()):
        if event == "try":
            tries[rest[0]][int(rest[2])] = int(rest[1])
        elif event == "removing":
            closed.pop(rest[0], None)
            synced.pop(rest[0], None)
        elif event == "power":
            closed = defaultdict(set, {name: set(numbers) for name, numbers in synced.items()})
        else:
            closed[rest[0]].add(int(rest[1]))
            if event == "synced":
                synced[rest[0]] |= closed[rest[0]]
    return tries, closed


def losses_in(data, tries, owed):
    found = [number_in(data[start : start + BLOCK]) for start in range(0, len(data), BLOCK)]
    if set(tries.values()) == {AT_END}:
        kept = [number for number in found if number in owed]
        if kept != sorted(owed):
            yield f"appends are missing, doubled or out of order: {sorted(owed - set(kept))[:5]}"
        return
    for place, number in {tries[number]: number for number in sorted(owed)}.items():
        has = found[place] if place < len(found) else None
        if tries.get(has) != place or has < number:
            yield f"block {place} has write {has}, not {number} or a later one"


def check(top, log):
    """Returns how many writes are owed, and a line for each loss."""
    tries, closed = read_log(log)
    losses = []
    for name, owed in closed.items():
        try:
            losses += [
                f"{top / name}: {loss}" for loss in losses_in((top / name).read_bytes(), tries[name], owed)
            ]
        except OSError as error:
            losses.append(str(error))
    return sum(map(len, closed.values())), losses


if __name__ == "__main__":
    Worker(Path(sys.argv[2]), Path(sys.argv[3]), int(sys.argv[4]), sys.argv[5]).run(sys.argv[1])
