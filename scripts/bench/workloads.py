"""The fio workloads, and the state of the page cache that each starts from."""

import json
import os
import subprocess
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from targets import Target

# A cold random workload touches this share of the file, so that the cache stays mostly cold.
RANDOM_SHARE = 8


@dataclass(frozen=True)
class Workload:
    name: str
    pattern: str  # As fio's --rw.
    warm: bool = False

    @property
    def is_random(self) -> bool:
        return self.pattern.startswith("rand")

    @property
    def direction(self) -> str:
        return self.pattern.removeprefix("rand")


# In the order they run: the first makes the file.
WORKLOADS = (
    Workload("1 MiB sequential write", "write"),
    Workload("1 MiB sequential read, cold", "read"),
    Workload("1 MiB sequential read, warm", "read", warm=True),
    Workload("4 KiB random read, warm", "randread", warm=True),
    Workload("4 KiB random read, cold", "randread"),
    Workload("4 KiB random write", "randwrite"),
)


def evict(target: Target) -> None:
    """Drops the target's files from the page cache, both above FUSE and on the disk below it."""
    for path in [*target.path.iterdir(), *target.storage.rglob("*")]:
        with suppress(FileNotFoundError, IsADirectoryError), path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def read_through(path: Path) -> None:
    with path.open("rb", buffering=0) as file:
        while file.read(1 << 20):
            pass


def measure(workload: Workload, target: Target, size_mib: int) -> float:
    """Returns MiB a second."""
    path = target.path / "data"
    options = [
        f"--rw={workload.pattern}",
        f"--size={size_mib}m",
        "--bs=4k" if workload.is_random else "--bs=1m",
    ]
    if workload.warm:
        read_through(path)
        options += ["--time_based", "--runtime=1"]
    else:
        evict(target)
        if workload.is_random:
            options.append(f"--io_size={size_mib * 1024 // RANDOM_SHARE}k")
    if workload.direction == "write":
        options += ["--end_fsync=1", "--create_on_open=1"]

    common = ["--ioengine=psync", "--invalidate=0", "--fallocate=none", "--fadvise_hint=0"]
    command = ["fio", "--name=bench", "--filename=data", "--output-format=json", *common, *options]
    report = json.loads(subprocess.check_output(command, cwd=target.path))
    return float(report["jobs"][0][workload.direction]["bw_bytes"]) / 2**20


def measure_all(target: Target, size_mib: int) -> dict[Workload, float]:
    speeds = {workload: measure(workload, target, size_mib) for workload in WORKLOADS}
    (target.path / "data").unlink()
    return speeds
