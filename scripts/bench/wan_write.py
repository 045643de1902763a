"""Making many small files across the link."""

import subprocess
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import trees
from link import ROUND_TRIP_MS
from report import ABSENT, figure, print_table, ratio
from systems import Atlasfs, System, peers, running
from targets import Settings
from trees import Tree

PEER_GOAL, NO_DELAY_GOAL = 300, 0.7
BATCH_SIZES = (1, 4, 16, 64, 256, 1024, 4096)
FILES_PER_BATCH_SIZE = 32


@dataclass(frozen=True)
class Work:
    tree: Tree
    make: Callable[[Path], object]

    def __str__(self) -> str:
        return f"{len(self.tree):,} files, {sum(map(len, self.tree.values())) / 2**20:.1f} MiB"


def creating(count: int) -> Work:
    tree = trees.small_files(count)
    return Work(tree, lambda directory: trees.create(directory, tree))


def untarring(count: int, scratch: Path) -> Work:
    tree, archive = trees.source_tree(count), scratch / f"source-{count}.tar"
    trees.write_archive(tree, archive)
    return Work(tree, lambda directory: subprocess.run(["tar", "xf", archive, "-C", directory], check=True))


def measure(system: System, work: Work, round_trip_ms: int, options: str = "") -> float:
    """Files a second for a new client in a new directory. Another client then checks them."""
    name = uuid.uuid4().hex

    def make_and_flush(directory: Path) -> None:
        work.make(directory)
        if not isinstance(system, Atlasfs):
            trees.fsync(directory / next(reversed(work.tree)))
        trees.fsync(directory)

    system.link.shape(round_trip_ms)
    with system.mount(options) as root:
        (root / name).mkdir()
        _, sent_before = system.link.client.traffic()
        seconds = trees.timed(lambda: make_and_flush(root / name))
        _, sent = system.link.client.traffic()
        if sent - sent_before < sum(map(len, work.tree.values())):
            raise SystemExit(f"bench: {system.name} flushed {work} in only {sent - sent_before} bytes")
    system.link.shape(0)
    with system.mount() as root:
        trees.verify(root / name, work.tree)
    return len(work.tree) / seconds


def run(settings: Settings) -> None:
    def works(files: int, tree_files: int) -> dict[str, Work]:
        return {"Create files of 4 KiB": creating(files), "Untar": untarring(tree_files, settings.scratch)}

    ours, theirs = works(settings.files, settings.tree_files), works(settings.peer_files, settings.peer_files)
    far: dict[str, list[float]] = {name: [] for name in ours}
    near: dict[str, list[float]] = {name: [] for name in ours}
    with running(Atlasfs, settings) as system:
        for _ in range(settings.rounds):
            for name, work in ours.items():
                far[name].append(measure(system, work, ROUND_TRIP_MS))
                near[name].append(measure(system, work, 0))
    others: dict[str, list[float]] = {name: [] for name in ours}
    for kind in peers(settings):
        with running(kind, settings) as system:
            for name, work in theirs.items():
                others[name].append(measure(system, work, ROUND_TRIP_MS))

    print(
        f"\n## Writing small files at {ROUND_TRIP_MS} ms\n\nFiles a second from one process; for atlasfs the "
        f"median of {settings.rounds} rounds.\nThe clock stops after an fsync of the directory, and for a "
        "peer of the last file too.\nA second client then checks every byte. "
        f"A peer is timed once, on {settings.peer_files} files."
    )
    rows = []
    for name, work in ours.items():
        rate, local = median(far[name]), median(near[name])
        rows.append(
            [
                f"{name} ({work})",
                *map(figure, [rate, local, *others[name]]),
                ratio(rate, max(others[name], default=None)),
                str(PEER_GOAL),
                ratio(rate, local),
                f"{NO_DELAY_GOAL:.2f}",
            ]
        )
    names = ["atlasfs", "atlasfs, no delay", *(kind.name for kind in peers(settings))]
    print_table(["Work", *names, "/ best peer", "Target", "/ no delay", "Target"], rows)


def run_batch_sizes(settings: Settings) -> None:
    rows: list[list[str]] = []
    rates: list[float] = []
    with running(Atlasfs, settings) as system:
        for size in BATCH_SIZES:
            work = creating(min(settings.files, size * FILES_PER_BATCH_SIZE))
            rates.append(measure(system, work, ROUND_TRIP_MS, f"batch_size={size}"))
            gain = ratio(rates[-1], rates[0]) if rows else ABSENT
            rows.append([str(size), f"{len(work.tree):,}", figure(rates[-1]), gain])
    print(
        f"\n## Batch size at {ROUND_TRIP_MS} ms\n\nFiles of 4 KiB, created and flushed. A batch counts "
        "operations, not files.\nFor comparison, Table 5 of the iStore paper runs from 13 to 2,102 a second."
    )
    print_table(["batch_size", "Files", "Creates a second", "/ batch_size=1"], rows)
