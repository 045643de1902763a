"""The manager alone: how fast it commits, and how it bears a large catalog."""

import random
import stat
import sys
import time
from statistics import median, quantiles
from typing import Any

from channel import Manager, lone_manager
from report import ABSENT, figure, print_table, ratio
from targets import Settings

CREATES_GOAL, LOOKUP_GOAL, MEMORY_GOAL_MIB = 50_000, 2, 512
SMALL_CATALOG = 100_000
FILES_PER_DIRECTORY = 10_000
BATCH_OPS = 4096
STAGE_FILES = 1_000_000  # Serialised at a time, which bounds this process's memory.
LOOKUPS = 5000
ROOT_INO, SESSION = 1, 1


def name_of(number: int) -> bytes:
    """Distinct, and in no order, so that names do not merely append to the catalog's index."""
    return b"file-%08x.dat" % (number * 0x9E3779B1 % 2**32)


class Catalog:
    """Fills a manager with empty files, numbered from 0, one directory after another."""

    def __init__(self, manager: Manager, delegated: bool) -> None:
        self.manager = manager
        self.delegated = delegated
        self.directories: list[int] = []
        self.files = 0
        self.seq = 0

    def add_make(self, batch: Any, parent: int, name: bytes, ino: int, mode: int) -> None:
        self.seq += 1
        make = batch.ops.add(seq=self.seq, delegated=self.delegated).make
        make.dir, make.name, make.ino, make.mode = parent, name, ino, mode

    def serialise(self, count: int) -> list[bytes]:
        first_ino = self.manager.reserve(count) - self.files
        end = self.files + count
        requests = []
        for start in range(self.files, end, BATCH_OPS):
            batch = self.manager.ops.Batch(session=SESSION, durable=start + BATCH_OPS >= end)
            for number in range(start, min(start + BATCH_OPS, end)):
                if number % FILES_PER_DIRECTORY == 0:
                    self.directories.append(self.manager.reserve(1))
                    self.add_make(batch, ROOT_INO, b"%d" % number, self.directories[-1], stat.S_IFDIR | 0o755)
                ino = first_ino + number
                self.add_make(batch, self.directories[-1], name_of(number), ino, stat.S_IFREG | 0o644)
            requests.append(batch.SerializeToString())
        self.files = end
        return requests

    def grow_to(self, files: int) -> float:
        """Returns creates a second."""
        added, seconds = files - self.files, 0.0
        while self.files < files:
            requests = self.serialise(min(STAGE_FILES, files - self.files))
            start = time.perf_counter()
            replies = [self.manager.call("Commit", request) for request in requests]
            seconds += time.perf_counter() - start
            self.check(replies)
            print(f"{self.files:,} files", file=sys.stderr)
        return added / seconds

    def check(self, replies: list[bytes]) -> None:
        for reply in map(self.manager.ops.BatchReply.FromString, replies):
            for result in reply.results:
                if result.code:
                    raise SystemExit(f"bench: the manager refused a create: {result.message}")
        if reply.committed_seq != self.seq:
            raise SystemExit(f"bench: the manager committed {reply.committed_seq} of {self.seq} operations")

    def lookup_us(self, number: int) -> float:
        messages, parent = self.manager.messages, self.directories[number // FILES_PER_DIRECTORY]
        request = messages.LookupRequest(dir=parent, name=name_of(number)).SerializeToString()
        start = time.perf_counter()
        reply = self.manager.call("Lookup", request)
        seconds = time.perf_counter() - start
        if not messages.Found.FromString(reply).HasField("attr"):
            raise SystemExit(f"bench: the manager has lost file {number}")
        return seconds * 1e6

    def lookups_us(self) -> list[float]:
        """The median and 99th percentile for random names, and the median for one name, taken in turns."""
        pairs = [(self.lookup_us(random.randrange(self.files)), self.lookup_us(0)) for _ in range(LOOKUPS)]
        scattered, repeated = zip(*pairs, strict=True)
        return [median(scattered), quantiles(scattered, n=100)[-1], median(repeated)]


def run(settings: Settings) -> None:
    large = max(2, settings.catalog)
    small = min(SMALL_CATALOG, large // 2)
    with lone_manager(settings.scratch) as manager:
        rates = {f"Plain, the first {small:,}": Catalog(manager, delegated=False).grow_to(small)}
    with lone_manager(settings.scratch) as manager:
        catalog = Catalog(manager, delegated=True)
        rates[f"Delegated, the first {small:,}"] = catalog.grow_to(small)
        before, before_mib = catalog.lookups_us(), manager.peak_resident_mib()
        rates[f"Delegated, from there to {large:,}"] = catalog.grow_to(large)
        after, after_mib = catalog.lookups_us(), manager.peak_resident_mib()

    print(
        f"\n## The manager alone\n\nOne gRPC client with TLS on loopback makes empty files, "
        f"{FILES_PER_DIRECTORY:,} to a directory, in batches\nof {BATCH_OPS:,}, one at a time. Requests are "
        f"serialised off the clock, up to {STAGE_FILES:,} files at a time,\nand the last batch of each such "
        "stage is durable. Plain operations return results. Delegated ones,\nwhich mounts send, return none."
    )
    print_table(
        ["Operations", "Creates a second", "Target"],
        [[name, figure(rate), f"{CREATES_GOAL:,}"] for name, rate in rates.items()],
    )
    print("\nLookups include the call from Python, which is most of what one repeated name costs.")
    names = ["Random lookup, median µs", "Random lookup, 99th percentile µs", "One name, median µs"]
    goals = [f"ratio under {LOOKUP_GOAL}", ABSENT, ABSENT, f"under {MEMORY_GOAL_MIB}"]
    rows = zip([*names, "Peak resident MiB"], [*before, before_mib], [*after, after_mib], goals, strict=True)
    print_table(
        ["Measure", f"{small:,} files", f"{large:,} files", "Ratio", "Target"],
        [[name, figure(few), figure(many), ratio(many, few), goal] for name, few, many, goal in rows],
    )
