"""Everyday programs that lean on the corners of POSIX work on a mount."""

import contextlib
import os
import random
import shutil
import sqlite3
from functools import partial

import pytest

import rig
from rig import in_processes, run


@pytest.fixture
def tree(tmp_path):
    """A local tree with links, a sparse file, extended attributes and assorted modes and times."""
    rng = random.Random(1)
    top = tmp_path / "tree"
    for number in range(80):
        path = top / f"dir{number % 5}/sub{number % 3}/file {number}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(rng.randbytes(rng.choice((0, 100, 5000, 200_000))))
        os.setxattr(path, "user.number", str(number).encode())
        path.chmod(rng.choice((0o644, 0o600, 0o755)))
        os.utime(path, ns=(0, rng.randrange(10**18)))
    os.link(top / "dir0/sub0/file 0", top / "hard link")
    (top / "symbolic link").symlink_to("dir1/sub1/file 1")
    (top / "sparse").write_bytes(b"start")
    os.truncate(top / "sparse", 4 << 20)
    return top


def git(directory, *args):
    identity = ["-c", "user.name=Test", "-c", "user.email=test@example.org"]
    environment = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1"}
    return run("git", "-C", directory, *identity, *args, env=environment).stdout


def test_git_clones_commits_and_repacks(root, tree):
    git(tree, "init")
    git(tree, "add", ".")
    git(tree, "commit", "-m", "Start")
    git(root, "clone", tree, "clone")
    clone = root / "clone"
    git(clone, "mv", "dir0", "moved")
    (clone / "sparse").write_bytes(b"rewritten")
    git(clone, "commit", "-am", "Change")
    git(clone, "gc", "--prune=now")
    git(clone, "fsck", "--full", "--strict")
    git(clone, "checkout", "HEAD~")
    assert git(clone, "status", "--porcelain") == ""
    assert run("diff", "-r", "--exclude=.git", tree, clone, check=False).stdout == ""


def test_second_rsync_copies_nothing(root, tree):
    rsync = partial(run, "rsync", "-aHX", "--modify-window=-1", "--itemize-changes", f"{tree}/", root)
    assert "hard link" in rsync().stdout
    assert rsync().stdout == ""
    assert rsync("--checksum").stdout == ""


def test_tar_round_trip_changes_nothing(root, tree, tmp_path):
    tar = partial(run, "tar", "--format=posix", "--xattrs")
    tar("--sparse", "-cf", tmp_path / "in.tar", "-C", tree, ".")
    tar("-xpf", tmp_path / "in.tar", "-C", root)
    assert tar("--compare", "-f", tmp_path / "in.tar", "-C", root).stdout == ""
    assert tar("--sparse", "-cf", tmp_path / "out.tar", "-C", root, ".").stderr == ""
    assert tar("--compare", "-f", tmp_path / "out.tar", "-C", tree).stdout == ""


def test_sqlite_in_wal_mode_loses_no_update_between_processes(root):
    writers, transactions = 3, 40

    def connect():
        return contextlib.closing(sqlite3.connect(root / "db", timeout=60, isolation_level=None))

    def count_up():
        with connect() as db:
            for _ in range(transactions):
                db.execute("BEGIN IMMEDIATE")
                db.execute("INSERT INTO log SELECT count(*), randomblob(3000) FROM log")
                db.execute("COMMIT")

    with connect() as db:
        assert db.execute("PRAGMA journal_mode=WAL").fetchall() == [("wal",)]
        db.execute("CREATE TABLE log (number INTEGER, padding BLOB)")
    in_processes(*[count_up] * writers)
    with connect() as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        numbers = [number for (number,) in db.execute("SELECT number FROM log ORDER BY number")]
    assert numbers == list(range(writers * transactions))


@pytest.mark.skipif(rig.SANITIZED, reason="too slow under the sanitizers")
def test_this_project_builds_in_parallel(mnt):
    source = mnt.path / "source"
    shutil.copytree(rig.CHECKOUT, source, ignore=shutil.ignore_patterns(".*", "build", "test", "__pycache__"))
    make = partial(run, "make", "-C", source, "CFLAGS=-O0", env={"PATH": os.environ["PATH"]}, timeout=360)
    make("-j4", "build/bin/atlas-sim")
    assert "SCENARIO" in run(source / "build/bin/atlas-sim", "--help").stdout
    assert make("--question", "build/bin/atlas-sim", check=False).returncode == 0
