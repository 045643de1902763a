"""Small files on one machine, with no delay."""

import os
import sys
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median

import targets
import trees
from report import figure, print_table, ratio
from systems import GlusterFS, running
from targets import MERGERFS_OPTIONS, Settings
from trees import Tree

MERGERFS_GOAL, GLUSTERFS_GOAL = 1.0, 5
GLUSTERFS_SHARE = 5


def create(directory: Path, tree: Tree) -> None:
    trees.create(directory, tree)
    trees.fsync(directory)


def stat(directory: Path, tree: Tree) -> None:
    prefix = f"{directory}/"
    for name in tree:
        os.stat(prefix + name)


def read(directory: Path, tree: Tree) -> None:
    prefix = f"{directory}/"
    for name, contents in tree.items():
        fd = os.open(prefix + name, os.O_RDONLY)
        try:
            if os.read(fd, len(contents)) != contents:
                raise SystemExit(f"bench: {prefix}{name} is not as written")
        finally:
            os.close(fd)


def unlink(directory: Path, tree: Tree) -> None:
    prefix = f"{directory}/"
    for name in tree:
        os.unlink(prefix + name)
    trees.fsync(directory)


PHASES: dict[str, Callable[[Path, Tree], None]] = {
    "create": create,
    "stat": stat,
    "read": read,
    "unlink": unlink,
}


def collect(settings: Settings) -> dict[str, dict[str, list[float]]]:
    """Files a second in each round, by phase and then by target."""
    results: dict[str, dict[str, list[float]]] = {phase: defaultdict(list) for phase in PHASES}
    tree = trees.small_files(settings.files)
    with ExitStack() as stack:
        local = [targets.native(settings.scratch)]
        local.append(stack.enter_context(targets.atlasfs(settings.scratch, "atlasfs")))
        if settings.peers:
            local += [stack.enter_context(targets.mergerfs(settings.scratch, n)) for n in MERGERFS_OPTIONS]
        order = [(target.name, target.path, tree) for target in local]
        if settings.peers and os.geteuid() == 0:
            gluster = stack.enter_context(running(GlusterFS, settings))
            root = stack.enter_context(gluster.mount(host=gluster.link.server))
            order.append((gluster.name, root, trees.small_files(max(1, settings.files // GLUSTERFS_SHARE))))
        for number in range(settings.rounds):
            print(f"round {number + 1} of {settings.rounds}", file=sys.stderr)
            first = number * len(order) // settings.rounds
            for name, root, files in order[first:] + order[:first]:
                (directory := root / str(number)).mkdir()
                os.sync()
                for phase, work in PHASES.items():
                    results[phase][name].append(len(files) / trees.timed(partial(work, directory, files)))
    return results


def run(settings: Settings) -> None:
    rates = {
        phase: {name: median(values) for name, values in samples.items()}
        for phase, samples in collect(settings).items()
    }
    print(
        f"\n## Small files with no delay\n\nFiles a second from one process, on {settings.files:,} files of "
        f"4 KiB: the median of {settings.rounds} interleaved rounds.\nThe phases follow one another on one "
        "mount. Create and unlink end with an fsync of the directory.\natlasfs has one local site and "
        f"default options. GlusterFS runs over loopback, on 1/{GLUSTERFS_SHARE} of the files."
    )
    print_table(
        ["Phase", *rates["create"]], [[phase, *map(figure, rate.values())] for phase, rate in rates.items()]
    )
    if not settings.peers:
        return
    rows = []
    for phase, rate in rates.items():
        best = max(MERGERFS_OPTIONS, key=rate.__getitem__)
        mergerfs = [ratio(rate["atlasfs"], rate[best]), f"{MERGERFS_GOAL:.2f}"]
        glusterfs = [ratio(rate["atlasfs"], rate.get(GlusterFS.name)), str(GLUSTERFS_GOAL)]
        rows.append([phase, *mergerfs, *glusterfs, best.removeprefix("mergerfs ")])
    print_table(["Phase", "/ best mergerfs", "Target", "/ GlusterFS", "Target", "Best mergerfs"], rows)
