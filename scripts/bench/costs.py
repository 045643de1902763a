"""What a file, a site and a mount each cost the manager. docs/scaling.md works from these."""

import os
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

import targets
import trees
from report import figure, print_table
from small_files import create
from targets import BIN, Settings

SITES, MOUNTS = 50, 100
WATCH_S = 20


def cpu_s(pid: int) -> float:
    """Of all its threads, those that have ended too."""
    return time.clock_gettime((~pid << 3) | 2)


def idle_us(pid: int) -> float:
    """Of processor in each second."""
    time.sleep(WATCH_S / 4)
    before = cpu_s(pid)
    time.sleep(WATCH_S)
    return (cpu_s(pid) - before) / WATCH_S * 1e6


def ctl(fed: Path, *words: str | Path) -> float:
    return trees.timed(
        lambda: subprocess.run([BIN / "atlasctl", "-f", fed, *words], capture_output=True, check=True)
    )


def manager_of(target: targets.Target) -> tuple[Path, int]:
    fed = target.path.parent / "fed"
    return fed, int((fed / "run/mdm.pid").read_text())


def per_file(settings: Settings, costs: dict[str, float]) -> None:
    tree, directories = trees.small_files(settings.files), 10
    count = len(tree) * directories
    with targets.atlasfs(settings.scratch, "atlasfs") as target:
        fed, pid = manager_of(target)
        costs["At rest with one site and one mount, µs a second"] = idle_us(pid)
        before = cpu_s(pid)
        for number in range(directories):
            (directory := target.path / str(number)).mkdir()
            create(directory, tree)
        ctl(fed, "sync")
        costs["A file written and checksummed, µs of processor"] = (cpu_s(pid) - before) / count * 1e6
        costs["A file in a backup, µs"] = ctl(fed, "backup", settings.scratch / "backup") / count * 1e6
        costs["A file in a backup, bytes"] = os.path.getsize(settings.scratch / "backup") / count
        costs["A file in fsck, µs"] = ctl(fed, "fsck") / count * 1e6
    costs["A file in the catalog, bytes"] = os.path.getsize(fed / "catalog.db") / count


def per_member(settings: Settings, costs: dict[str, float]) -> None:
    with targets.atlasfs(settings.scratch, "atlasfs", more_sites=SITES - 1) as target, ExitStack() as stack:
        fed, pid = manager_of(target)
        sites = idle_us(pid)
        costs["A site at rest, µs a second"] = sites / SITES
        for number in range(MOUNTS):
            (point := settings.scratch / f"mount-{number}").mkdir()
            command: list[str | Path] = [BIN / "atlasfs", fed, point, "-f", "-o", f"cache={point}.cache"]
            stack.enter_context(targets.mounted(command, point))
        costs[f"A mount at rest among {SITES} sites, µs a second"] = (idle_us(pid) - sites) / MOUNTS


def run(settings: Settings) -> None:
    costs: dict[str, float] = {}
    per_file(settings, costs)
    per_member(settings, costs)
    print("\n## What things cost the manager")
    print_table(["Measure", "Figure"], [[name, figure(cost)] for name, cost in costs.items()])
