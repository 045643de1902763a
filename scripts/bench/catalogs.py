"""The catalog in PostgreSQL beside SQLite, and the pause when a standby takes over."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median

import targets
import trees
from channel import lone_manager
from manager import SMALL_CATALOG, Catalog
from postgres import Postgres
from report import ABSENT, figure, print_table, ratio
from small_files import PHASES
from targets import BIN, Settings

CREATES_GOAL, PAUSE_GOAL_S = 0.5, 10
MAX_FILES = 1_000_000
LEARNING_S = 4


@contextmanager
def server(scratch: Path) -> Iterator[Postgres]:
    """With as much cache as SQLite has, which is its default, and every commit synced."""
    home = Path(tempfile.mkdtemp(dir=scratch.parent, prefix="atlasfs-postgres-"))
    home.chmod(0o755)
    postgres = Postgres(home / "server")
    try:
        yield postgres
    finally:
        postgres.stop()
        shutil.rmtree(home)


def measure(settings: Settings, location: str, results: dict[str, float]) -> None:
    with lone_manager(settings.scratch, location) as manager:
        catalog = Catalog(manager, delegated=True)
        results["Delegated creates"] = catalog.grow_to(min(MAX_FILES, settings.catalog))
        results["Random lookups, one at a time"] = 1e6 / catalog.lookups_us()[0]


def measure_plain(settings: Settings, location: str, results: dict[str, float]) -> None:
    with lone_manager(settings.scratch, location) as manager:
        results["Plain creates"] = Catalog(manager, delegated=False).grow_to(
            min(SMALL_CATALOG, settings.catalog)
        )


def measure_mount(settings: Settings, location: str, results: dict[str, float]) -> None:
    tree = trees.small_files(settings.files)
    with targets.atlasfs(settings.scratch, "atlasfs", catalog=location) as target:
        (directory := target.path / "files").mkdir()
        for phase in ("create", "unlink"):
            seconds = trees.timed(partial(PHASES[phase], directory, tree))
            results[f"Through a mount, {phase} files of 4 KiB"] = len(tree) / seconds


def longest_pause(settings: Settings, location: str, number: signal.Signals) -> float:
    """Of a program that writes and syncs small files, when the manager gets the signal."""
    with targets.atlasfs(settings.scratch, "atlasfs", catalog=location) as target:
        fed = target.path.parent / "fed"
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        manager = int((fed / "run/mdm.pid").read_text())
        standby = subprocess.Popen([BIN / "atlas-mdm", fed, "--listen", address], stderr=subprocess.DEVNULL)
        try:
            time.sleep(LEARNING_S)
            pauses = []
            for count in range(200):
                if count == 100:
                    os.kill(manager, number)
                started = time.monotonic()
                trees.create(target.path, {str(count): b"data"})
                trees.fsync(target.path)
                pauses.append(time.monotonic() - started)
            return max(pauses)
        finally:
            if number == signal.SIGSTOP:
                os.kill(manager, signal.SIGCONT)
            else:
                subprocess.run([BIN / "atlasctl", "up", fed], stdout=subprocess.DEVNULL, check=False)
            standby.terminate()
            standby.wait()


def run(settings: Settings) -> None:
    rates: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    with server(settings.scratch) as postgres:
        for _ in range(settings.rounds):
            for work in (measure, measure_plain, measure_mount):
                for engine in ("sqlite", "postgres"):
                    results: dict[str, float] = {}
                    location = engine if engine == "sqlite" else postgres.new_database()
                    os.sync()
                    work(settings, location, results)
                    for name, rate in results.items():
                        rates[name][engine].append(rate)
        pauses = {
            name: [longest_pause(settings, postgres.new_database(), number) for _ in range(settings.rounds)]
            for name, number in (("Killed", signal.SIGKILL), ("Frozen", signal.SIGSTOP))
        }
    print("\n## The catalog in PostgreSQL\n\nOperations a second. The server is local, at its defaults.")
    rows = []
    for name, engines in rates.items():
        sqlite, other = median(engines["sqlite"]), median(engines["postgres"])
        goal = str(CREATES_GOAL) if "create" in name else ABSENT
        rows.append([name, figure(sqlite), figure(other), ratio(other, sqlite), goal])
    print_table(["Work", "SQLite", "PostgreSQL", "Ratio", "Target"], rows)
    print_table(
        ["The manager is", "Longest pause, s", "Target"],
        [[name, figure(max(each)), f"under {PAUSE_GOAL_S}"] for name, each in pauses.items()],
    )
