"""A cold client lists and archives a large directory across the link."""

import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import trees
from link import ROUND_TRIP_MS
from report import ABSENT, figure, print_table, ratio
from systems import Atlasfs, System, everyone, running
from targets import Settings

ROUND_TRIPS_GOAL, PEER_GOAL = 5, 50
PEER_LISTING_LIMIT_S = 15


def fill(system: System, name: str, count: int) -> None:
    system.link.shape(0)
    with system.mount() as root:
        (root / name).mkdir()
        trees.create(root / name, trees.small_files(count))
        trees.fsync(root / name)


def on_cold_client(system: System, round_trip_ms: int, work: Callable[[Path], float]) -> float:
    system.link.shape(round_trip_ms)
    with system.mount() as root:
        return work(root)


def list_seconds(directory: Path, count: int, limit_s: float | None) -> float:
    """Infinite if it takes longer than the limit."""
    start = time.perf_counter()
    try:
        listing = subprocess.check_output(["env", "LC_ALL=C", "ls", "-l", directory], timeout=limit_s)
    except subprocess.TimeoutExpired:
        return float("inf")
    seconds = time.perf_counter() - start
    if (found := listing.count(f" {trees.SMALL_FILE_BYTES} ".encode())) < count:
        raise SystemExit(f"bench: ls shows {found} of {count} files in {directory}")
    return seconds


def archive_rate(directory: Path, count: int) -> float:
    """Files a second. The archive goes to a pipe, since tar reads nothing for /dev/null."""
    start = time.perf_counter()
    archive = subprocess.check_output(["tar", "cf", "-", "-C", directory.parent, directory.name])
    seconds = time.perf_counter() - start
    if len(archive) < count * trees.SMALL_FILE_BYTES:
        raise SystemExit(f"bench: the archive of {directory} is short")
    return count / seconds


def measure(system: System, settings: Settings) -> tuple[float, float, float]:
    """Seconds for the listing with delay and without, and files archived a second."""
    is_ours = isinstance(system, Atlasfs)
    rounds, limit_s = (settings.rounds, None) if is_ours else (1, PEER_LISTING_LIMIT_S)
    archived, count = ("all", settings.files) if is_ours else ("few", settings.peer_files)
    for name, files in {"all": settings.files, archived: count}.items():
        fill(system, name, files)

    def typical(round_trip_ms: int, work: Callable[[Path], float]) -> float:
        return median(on_cold_client(system, round_trip_ms, work) for _ in range(rounds))

    def listing(root: Path) -> float:
        return list_seconds(root / "all", settings.files, limit_s)

    rate = typical(ROUND_TRIP_MS, lambda root: archive_rate(root / archived, count))
    return typical(ROUND_TRIP_MS, listing), typical(0, listing), rate


def listing_cells(far_s: float, near_s: float) -> list[str]:
    seconds = [f"over {PEER_LISTING_LIMIT_S}" if s == float("inf") else f"{s:.3f}" for s in (far_s, near_s)]
    if float("inf") in (far_s, near_s):
        return [*seconds, ABSENT]
    return [*seconds, f"{(far_s - near_s) * 1000 / ROUND_TRIP_MS:.1f}"]


def run(settings: Settings) -> None:
    results = {}
    for kind in everyone(settings):
        with running(kind, settings) as system:
            results[kind.name] = measure(system, settings)
    print(
        f"\n## A cold client at {ROUND_TRIP_MS} ms\n\nA directory of {settings.files:,} files of 4 KiB that "
        "another client made. Each command has a new mount.\n"
        f"For atlasfs, the median of {settings.rounds} rounds. A peer is timed once, and archives "
        f"{settings.peer_files} files."
    )
    print_table(
        ["`ls -l`", "Seconds", "With no delay", "Round trips more", "Target"],
        [
            [name, *listing_cells(far_s, near_s), str(ROUND_TRIPS_GOAL) if name == Atlasfs.name else ABSENT]
            for name, (far_s, near_s, _) in results.items()
        ],
    )
    ours, *others = (rate for _, _, rate in results.values())
    cells = [*map(figure, [ours, *others]), ratio(ours, max(others, default=None)), str(PEER_GOAL)]
    print_table(["`tar c`", *results, "/ best peer", "Target"], [["Files a second", *cells]])
