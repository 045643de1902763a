"""The resident memory of an idle mount, fresh and after work."""

import time
from pathlib import Path

import targets
from report import print_table
from targets import ATLASFS_OPTIONS, Settings, Target
from workloads import measure_all

GOAL_MIB = 50
SETTLE_S = 2
FILES_PER_DIRECTORY = 500


def status_mib(target: Target, key: str) -> float:
    lines = Path(f"/proc/{target.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{key}:")) / 1024


def idle_resident_mib(target: Target) -> float:
    time.sleep(SETTLE_S)
    return status_mib(target, "VmRSS")


def write_small_files(root: Path, count: int) -> None:
    for number in range(count):
        directory = root / str(number // FILES_PER_DIRECTORY)
        if number % FILES_PER_DIRECTORY == 0:
            directory.mkdir()
        (directory / str(number)).write_bytes(b"x" * 1024)


def run(settings: Settings) -> None:
    rows = []
    files = 2 * settings.files
    for name in ATLASFS_OPTIONS:
        with targets.atlasfs(settings.scratch, name) as target:
            fresh = idle_resident_mib(target)
            measure_all(target, settings.size_mib)
            write_small_files(target.path, files)
            rows.append([name, f"{fresh:.1f}", f"{idle_resident_mib(target):.1f}", f"under {GOAL_MIB}"])
    print("\n## Memory\n\nResident MiB of the idle mount process.")
    print_table(["Mount", "Fresh", f"After the workloads and {files:,} small files", "Target"], rows)
