"""Organising in the background, with no `sync`: the worker hears of every kind of change."""

import os
import random

import pytest

from rasters import bricks_of, noise, write_scene
from rig import wait_until
from tables import csv, objects, readings

pytestmark = pytest.mark.stepped
TABLE = csv(readings(20))


def catch_up(fed, top):
    """Has the mount send what it has kept back, and the workers do all that follows."""
    descriptor = os.open(top, os.O_DIRECTORY)
    os.fsync(descriptor)
    os.close(descriptor)
    fed.advance(5)


def await_after_steps(fed, top, condition, what):
    """The kernel tells the mount of a file's last close only after close(2) has returned."""
    wait_until(lambda: catch_up(fed, top) or condition(), what=what)


def should_have_chunks(top, path):
    tree, *below = path.relative_to(top).parts
    return tree == "records" and not any(name.startswith(".") for name in below)


def chunks_are_right(fed, top):
    files = {path: path.stat().st_ino for path in top.rglob("*") if path.is_file()}
    wanted = {ino for path, ino in files.items() if should_have_chunks(top, path)}
    return {ino for path, ino in files.items() if objects(fed, path, "chunk")} == wanted


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_just_the_files_that_views_would_read_have_chunks(fed, seed):
    top, rng = fed.mount().path, random.Random(seed)
    for name in ("records/in", "records/.hidden", "plain/out"):
        (top / name).mkdir(parents=True)
    fed.ctl("policy", "set", "/records", "layout=records")
    for step in range(30):
        files = sorted(path for path in top.rglob("*") if path.is_file())
        directories = sorted(path for path in top.rglob("*") if path.is_dir())
        new = rng.choice(directories) / rng.choice([f"t{step}.csv", f"t{step}.csv", f".t{step}"])
        action = rng.choice(["write", "rename", "link", "unlink", "move"]) if len(files) > 2 else "write"
        if action == "write":
            new.write_bytes(TABLE)
        elif action == "rename":
            rng.choice(files).rename(new)
        elif action == "link":
            os.link(rng.choice(files), new)
        elif action == "unlink":
            rng.choice(files).unlink()
        else:
            moved = rng.choice([path for path in directories if path.parent != top])
            if moved not in new.parents:
                moved.rename(new)
        await_after_steps(fed, top, lambda: chunks_are_right(fed, top), f"chunks after {action} {step}")


def test_a_file_is_organised_once_its_writer_has_closed_it(fed):
    top = fed.mount().path
    fed.ctl("policy", "set", "/", "layout=records")
    with open(top / "t.csv", "wb", buffering=0) as file:
        file.write(TABLE)
        os.fsync(file.fileno())
        catch_up(fed, top)
        assert not objects(fed, "/t.csv", "chunk")
    await_after_steps(fed, top, lambda: objects(fed, "/t.csv", "chunk"), "chunks")


def test_a_raster_is_organised_again_when_its_sidecar_comes_and_goes(fed):
    top = fed.mount().path
    fed.ctl("policy", "set", "/", "layout=raster")
    write_scene(top / "map.png", noise((1, 600, 600), "uint8"), place=None, driver="PNG")
    seen = [set()]

    def new_bricks():
        bricks = {each["path"] for each in bricks_of(fed, "/map.png")}
        if bricks and bricks != seen[-1]:
            seen.append(bricks)
            return True
        return False

    for change in (lambda path: None, lambda path: path.write_text("2\n0\n0\n-2\n11\n99\n"), os.unlink):
        change(top / "map.pgw")
        await_after_steps(fed, top, new_bricks, "new bricks")
    assert len(seen) == 4
