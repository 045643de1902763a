"""The filesystems under test, each set up for the length of a `with` block."""

import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

BIN = Path(os.environ.get("ATLAS_BIN", Path(__file__).resolve().parents[2] / "build/bin"))
TIMEOUT_S = 30

ATLASFS_OPTIONS = {"atlasfs": "", "atlasfs nopassthrough": "nopassthrough"}

# Messages are as large as they can be, and xattr=nosys spares mergerfs a getxattr before each write.
MERGERFS_COMMON = "use_ino,minfreespace=1M,fuse_msg_size=256,async_read=true,xattr=nosys"
MERGERFS_OPTIONS = {
    "mergerfs direct": "cache.files=off",
    "mergerfs direct, 1 thread": "cache.files=off,threads=1",
    "mergerfs cached": "cache.files=auto-full",
    "mergerfs writeback": "cache.files=auto-full,cache.writeback=true",
}


@dataclass(frozen=True)
class Settings:
    scratch: Path
    rounds: int
    size_mib: int
    files: int
    tree_files: int
    transfer_mib: int
    catalog: int
    peers: bool
    peer_files: int
    offline_files: int
    home_files: int
    idle_s: int
    rows: int
    tiles: int
    scene_side: int
    baseline: Path | None


@dataclass(frozen=True)
class Target:
    name: str
    path: Path  # Where workloads run.
    storage: Path  # Where their bytes end up.
    pid: int | None = None


def make_directories(scratch: Path) -> tuple[Path, Path]:
    """A new mount point, and beside it a directory for the bytes."""
    home = Path(tempfile.mkdtemp(dir=scratch))
    (home / "mnt").mkdir()
    (home / "storage").mkdir()
    return home / "mnt", home / "storage"


@contextmanager
def mounted(command: list[str | Path], point: Path, log: IO[bytes] | None = None) -> Iterator[int]:
    """Runs a FUSE program that stays in the foreground, and gives its process id."""
    process = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)
    try:
        deadline = time.monotonic() + TIMEOUT_S
        while not point.is_mount():
            if process.poll() is not None or time.monotonic() > deadline:
                raise SystemExit(f"bench: {command[0]} did not mount {point}")
            time.sleep(0.02)
        yield process.pid
    finally:
        subprocess.run(["fusermount3", "-uzq", point], check=False)
        try:
            process.wait(TIMEOUT_S)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def native(scratch: Path) -> Target:
    _, storage = make_directories(scratch)
    return Target("native", storage, storage)


@contextmanager
def mergerfs(scratch: Path, name: str) -> Iterator[Target]:
    point, storage = make_directories(scratch)
    options = f"{MERGERFS_COMMON},{MERGERFS_OPTIONS[name]}"
    with mounted(["mergerfs", "-f", "-o", options, storage, point], point) as pid:
        yield Target(name, point, storage, pid)


@contextmanager
def atlasfs(scratch: Path, name: str, more_sites: int = 0, catalog: str = "sqlite") -> Iterator[Target]:
    """A federation of site a, and of any more on the same disk, mounted."""
    point, storage = make_directories(scratch)
    fed = point.parent / "fed"
    options = ",".join(filter(None, [f"cache={point.parent}/cache", ATLASFS_OPTIONS[name]]))
    try:
        up: list[str | Path] = [BIN / "atlasctl", "up", fed, "--site", f"a={storage}", "--catalog", catalog]
        for number in range(more_sites):
            (directory := point.parent / f"more-{number}").mkdir()
            up += ["--site", f"{directory.name}={directory}"]
        subprocess.run(up, stdout=subprocess.DEVNULL, check=True)
        with mounted([BIN / "atlasfs", fed, point, "-f", "-o", options], point) as pid:
            yield Target(name, point, storage, pid)
    finally:
        subprocess.run([BIN / "atlasctl", "down", fed], stdout=subprocess.DEVNULL, check=False)
