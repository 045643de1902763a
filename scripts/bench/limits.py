"""Slow disks and slow processors, by control groups of either version that last for a `with` block."""

import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

ROOT = Path("/sys/fs/cgroup")
UNIFIED = (ROOT / "cgroup.controllers").exists()
PERIOD_US = 100_000
REMOVAL_TRIES = 100


@contextmanager
def control_group(controller: str, name: str) -> Iterator[Path]:
    group = (ROOT if UNIFIED else ROOT / controller) / f"atlasfs-bench-{os.getpid()}-{name}-{controller}"
    group.mkdir()
    try:
        yield group
    finally:
        for _ in range(REMOVAL_TRIES):
            with suppress(OSError):
                group.rmdir()
                break
            time.sleep(0.05)


def limit_processors(group: Path, share: float) -> None:
    """To that share of one."""
    if UNIFIED:
        (group / "cpu.max").write_text(f"{int(share * PERIOD_US)} {PERIOD_US}")
    else:
        (group / "cpu.cfs_period_us").write_text(str(PERIOD_US))
        (group / "cpu.cfs_quota_us").write_text(str(int(share * PERIOD_US)))


def limit_writes(group: Path, directory: Path, bytes_per_second: float) -> None:
    number = directory.stat().st_dev
    device = f"{os.major(number)}:{os.minor(number)}"
    if UNIFIED:
        (group / "io.max").write_text(f"{device} wbps={int(bytes_per_second)}")
    else:
        (group / "blkio.throttle.write_bps_device").write_text(f"{device} {int(bytes_per_second)}")


def inside(group: Path) -> list[str | Path]:
    """Put before a command, this runs it in the group."""
    return ["sh", "-c", 'echo 0 >"$0" && exec "$@"', group / "cgroup.procs"]


@contextmanager
def loop_disk(point: Path, size_mib: int) -> Iterator[Path]:
    """A filesystem of its own, so that its journal waits for no other's limit."""
    point.mkdir()
    image = point.with_suffix(".img")
    subprocess.run(
        ["mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", image, f"{size_mib}M"],
        stdout=subprocess.DEVNULL,
        check=True,
    )
    subprocess.run(["mount", "-o", "loop", image, point], check=True)
    try:
        yield point
    finally:
        subprocess.run(["umount", "--lazy", point], check=False)
