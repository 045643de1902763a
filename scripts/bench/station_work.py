"""Small files and synced appends in a home, cut off and connected, beside an ordinary mount and mergerfs."""

import os
import subprocess
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from statistics import median

import small_files
import targets
import trees
from field import Field, field_with
from report import ABSENT, figure, print_table, ratio
from targets import MERGERFS_OPTIONS, Settings

CUT_OFF, CONNECTED, ORDINARY = "Cut off", "Connected", "Ordinary mount"
CREATE = "Create files of 4 KiB"
CONNECTED_GOAL, MERGERFS_GOAL = 0.9, 1.0
FILES_PER_APPEND = 10
ROW = b"2027-01-02T03:04:05Z,12.34,56.78,1013.25,9.87\n"


def append(path: Path, opens: int, rows: int) -> None:
    for _ in range(opens):
        with path.open("ab", buffering=0) as log:
            for _ in range(rows):
                log.write(ROW)
                os.fsync(log.fileno())


@contextmanager
def at_station(field: Field, cut_off: bool) -> Iterator[None]:
    """What is left to do in the background is finished afterwards, so that it slows nobody else."""
    with field.known_cut_off() if cut_off else nullcontext():
        yield
    field.settle()


def collect(settings: Settings, appends: int) -> dict[str, dict[str, list[float]]]:
    """Calls a second in each round, by work and then by target."""
    tree = trees.small_files(settings.files)
    works: dict[str, tuple[int, Callable[[Path], None]]] = {
        CREATE: (len(tree), lambda directory: small_files.create(directory, tree)),
        "Append and fsync": (appends, lambda directory: append(directory / "open.csv", 1, appends)),
        "Open, append, fsync, close": (
            appends,
            lambda directory: append(directory / "closed.csv", appends, 1),
        ),
    }
    expected = {**tree, "open.csv": ROW * appends, "closed.csv": ROW * appends}
    results: dict[str, dict[str, list[float]]] = {work: defaultdict(list) for work in works}
    with ExitStack() as stack:
        field = stack.enter_context(field_with(settings))
        home = stack.enter_context(field.station()).path
        ordinary = stack.enter_context(targets.atlasfs(settings.scratch, "atlasfs"))
        order: list[tuple[str, Path, Callable[[], AbstractContextManager[None]]]] = [
            (CUT_OFF, home, partial(at_station, field, True)),
            (CONNECTED, home, partial(at_station, field, False)),
            (ORDINARY, ordinary.path, partial(synced_after, ordinary.path.with_name("fed"))),
        ]
        for name in MERGERFS_OPTIONS if settings.peers else ():
            order.append(
                (name, stack.enter_context(targets.mergerfs(settings.scratch, name)).path, nullcontext)
            )
        for number in range(settings.rounds):
            print(f"round {number + 1} of {settings.rounds}", file=sys.stderr)
            first = number * len(order) // settings.rounds
            for name, root, conditions in order[first:] + order[:first]:
                (directory := root / f"{name} {number}").mkdir()
                with conditions():
                    # Creates come last, since syncing their files would hold up the appends.
                    for work, (count, do) in reversed(works.items()):
                        os.sync()
                        results[work][name].append(count / trees.timed(partial(do, directory)))
                    trees.verify(directory, expected)
    return results


@contextmanager
def synced_after(fed: Path) -> Iterator[None]:
    yield
    subprocess.run([targets.BIN / "atlasctl", "-f", fed, "sync"], stdout=subprocess.DEVNULL, check=True)


def run(settings: Settings) -> None:
    appends = max(1, settings.files // FILES_PER_APPEND)
    rows = []
    for work, samples in collect(settings, appends).items():
        rate = {name: median(values) for name, values in samples.items()}
        mergerfs = max((rate[name] for name in MERGERFS_OPTIONS if name in rate), default=None)
        rows.append(
            [
                work,
                *(figure(rate[name]) for name in (CUT_OFF, CONNECTED, ORDINARY)),
                figure(mergerfs) if mergerfs else ABSENT,
                ratio(rate[CUT_OFF], rate[CONNECTED]),
                f"{CONNECTED_GOAL:.2f}",
                ratio(rate[CUT_OFF], mergerfs),
                f"{MERGERFS_GOAL:.2f}" if work == CREATE else ABSENT,
            ]
        )
    print(
        f"\n## Working in a home\n\nFiles or rows a second from one process, on {settings.files:,} files and "
        f"{appends:,} rows of {len(ROW)} bytes:\nthe median of {settings.rounds} interleaved rounds. Creates "
        "end with an fsync of the directory. No link has any delay."
    )
    names = [CUT_OFF, CONNECTED, ORDINARY, "Best mergerfs"]
    print_table(["Work", *names, "Cut off / connected", "Target", "/ mergerfs", "Target"], rows)
