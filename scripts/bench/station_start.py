"""A large home: how long it takes to mount with no manager, and the memory that it needs."""

import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import trees
from field import Field, field_with
from memory import status_mib
from report import ABSENT, figure, print_table
from targets import Settings, Target

GOAL_S, GOAL_MIB = 2, 100
FILES_PER_DIRECTORY = 1000
CONTENTS = b"2027-01-02T03:04:05Z,12.34,56.78,1013.25,9.87\n"


def name_of(number: int) -> str:
    return f"{number // FILES_PER_DIRECTORY:04}/reading-{number:07}.csv"


def fill(home: Path, count: int) -> None:
    """All but the last are empty, which is quicker. Each has its object and all of its rows even so."""
    for first in range(0, count, FILES_PER_DIRECTORY):
        (home / name_of(first)).parent.mkdir()
        names = map(name_of, range(first, min(first + FILES_PER_DIRECTORY, count)))
        trees.create(home, dict.fromkeys(names, b""))
    (home / name_of(count - 1)).write_bytes(CONTENTS)
    trees.fsync(home)


def evict(directory: Path) -> None:
    """Takes the files below it out of the page cache, as a reboot would."""
    for path in filter(Path.is_file, directory.rglob("*")):
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@contextmanager
def timed_start(field: Field, count: int) -> Iterator[tuple[Target, float]]:
    """The seconds run from the command until the newest file has been read."""
    evict(field.cache)
    started = time.perf_counter()
    with field.station() as station:
        if (station.path / name_of(count - 1)).read_bytes() != CONTENTS:
            raise SystemExit(f"bench: {name_of(count - 1)} is not as written")
        yield station, time.perf_counter() - started


def memory_cells(station: Target) -> list[str]:
    return [figure(status_mib(station, "VmRSS")), figure(status_mib(station, "VmHWM")), str(GOAL_MIB)]


def run(settings: Settings) -> None:
    count, rows = settings.home_files, []
    with field_with(settings) as field:
        with field.station():
            field.await_sent()
        with field.cut_off():
            with field.station() as station:
                seconds = trees.timed(lambda: fill(station.path, count))
                print(f"made {count:,} files in {seconds:.1f} s", file=sys.stderr)
                rows.append(["Make the files", figure(seconds), ABSENT, *memory_cells(station)])
                assert station.pid
                os.kill(station.pid, signal.SIGKILL)
            with timed_start(field, count) as (station, seconds):
                rows.append(["Mount after a kill", f"{seconds:.2f}", str(GOAL_S), *memory_cells(station)])
            starts = []
            for _ in range(settings.rounds):
                with timed_start(field, count) as (station, seconds):
                    starts.append(seconds)
                    memory = memory_cells(station)
            rows.append(["Mount after an unmount", f"{median(starts):.2f}", str(GOAL_S), *memory])
            with field.station() as station:
                started = time.perf_counter()
                if sum(len(names) for _, _, names in os.walk(station.path)) != count:
                    raise SystemExit("bench: the home has lost files")
                seconds = time.perf_counter() - started
                rows.append(["List every file", figure(seconds), ABSENT, *memory_cells(station)])
    print(
        f"\n## A home of {count:,} empty files\n\nThe station is cut off throughout, so all of them are "
        "unsent. It is killed as soon as the last is made.\nA mount is timed until the newest file has been "
        "read, with its catalog out of the page cache;\nafter an unmount, as the median of "
        f"{settings.rounds} rounds."
    )
    print_table(["Step", "Seconds", "Target", "Resident MiB", "At most", "Target"], rows)
