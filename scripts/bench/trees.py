"""Generated files: making them, flushing them, and checking that they arrived."""

import io
import os
import random
import tarfile
import time
from collections.abc import Callable
from pathlib import Path

Tree = dict[str, bytes]  # Contents by relative path, in the order of their making.

SMALL_FILE_BYTES = 4096
LARGE_FILE_EVERY = 1000
MAX_DEPTH = 6


def small_files(count: int) -> Tree:
    generator = random.Random(count)
    return {f"file-{number:06}": generator.randbytes(SMALL_FILE_BYTES) for number in range(count)}


def source_tree(count: int) -> Tree:
    """About 12 files a directory, log-normal around 4 KiB, and one in a thousand of 1 to 3 MiB.

    A smaller tree is the start of a larger one.
    """
    generator = random.Random(0)
    tree: Tree = {}
    parents: list[str] = []
    for number in range(1, count + 1):
        if generator.random() < 1 / 12:
            depth = max(0, min(len(parents) - generator.choice((0, 0, 1, 1, 2)), MAX_DEPTH - 1))
            parents[depth:] = [f"module{number}"]
        if number % LARGE_FILE_EVERY == LARGE_FILE_EVERY // 2:
            size = generator.randint(1 << 20, 3 << 20)
        else:
            size = min(int(generator.lognormvariate(8.3, 1.4)), 1 << 19)
        tree["/".join([*parents, f"source{number}.{generator.choice('cch')}"])] = generator.randbytes(size)
    return tree


def write_archive(tree: Tree, path: Path) -> None:
    directories = {Path()}
    with tarfile.open(path, "w") as archive:
        for name, contents in tree.items():
            for parent in reversed(Path(name).parents):
                if parent not in directories:
                    directories.add(parent)
                    member = tarfile.TarInfo(str(parent))
                    member.type, member.mode, member.mtime = tarfile.DIRTYPE, 0o755, 1_600_000_000
                    archive.addfile(member)
            member = tarfile.TarInfo(name)
            member.size, member.mtime = len(contents), 1_600_000_000
            archive.addfile(member, io.BytesIO(contents))


def create(directory: Path, tree: Tree) -> None:
    """Three system calls a file and nothing else. The tree has to be flat."""
    prefix = f"{directory}/"
    for name, contents in tree.items():
        fd = os.open(prefix + name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
        try:
            os.write(fd, contents)
        finally:
            os.close(fd)


def fsync(path: Path) -> None:
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def verify(directory: Path, tree: Tree) -> None:
    found = {
        os.path.relpath(f"{parent}/{name}", directory): Path(parent, name).read_bytes()
        for parent, _, names in os.walk(directory)
        for name in names
    }
    if wrong := sorted(name for name in {*tree, *found} if tree.get(name) != found.get(name)):
        raise SystemExit(f"bench: {len(wrong)} files in {directory} are not as written, such as {wrong[0]}")


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start
