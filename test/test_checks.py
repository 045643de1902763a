"""scrub, fsck and the collection of leftovers."""

import contextlib
import errno
import os
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

import rig
import tables
from rig import errno_of, wait_until
from steps import UNHURRIED, contents_for, crash, fails, fill, incidents, make_directory, read_all
from tables import await_no_strays, objects, on_disk, rot

DATA = contents_for("survey", 300_000)


def put(fed, path, data=DATA):
    fed.ctl("put", "-", path, input=data, text=False)
    fed.ctl("sync")
    return [each["disk"] for each in objects(fed, path, "file")]


def quarantined(fed):
    return [path for path in fed.dir.glob("sites/*/atlasfs-quarantine/**/*") if path.is_file()]


def test_scrub_replaces_what_has_rotted_from_a_good_copy(fed):
    fed.ctl("policy", "set", "/", "replicas=3")
    first, second, _ = put(fed, "/d/f")
    put(fed, "/other")
    rot(first)
    rot(second)
    assert fed.json("scrub", "/other")["damaged"] == 0
    report = fed.json("scrub")
    assert (report["objects"], report["damaged"], report["repaired"]) == (2, 2, 2)
    assert [each["disk"].read_bytes() for each in objects(fed, "/d/f")] == [DATA] * 3
    await_no_strays(fed)


def test_the_background_scrub_finds_rot_that_leaves_no_trace(fed):
    fed.ctl("policy", "set", "/", "replicas=2")
    fed.ctl("config", "check_every=1s", "scrub_every=1s")
    rot(rotten := put(fed, "/f")[0])
    wait_until(lambda: not rotten.exists(), 30, "the replica to be replaced")
    assert [each["disk"].read_bytes() for each in objects(fed, "/f")] == [DATA] * 2


@pytest.mark.stepped
def test_the_rounds_can_be_stopped_and_started_again(fed):
    fed.ctl("config", "check_every=0.1s")
    fed.ctl("config", "check_every=0")
    fed.ctl("policy", "set", "/", "replicas=2")
    put(fed, "/f")[0].unlink()
    fed.advance(60)
    assert incidents(fed) == []
    fed.ctl("config", "check_every=0.1s")
    assert "is missing" in wait_until(lambda: incidents(fed), what="a round")[0]


@pytest.mark.parametrize("way_out", ["put back", "accept", "overwrite"])
def test_a_damaged_last_copy_is_named_kept_and_not_served(fed, mnt, way_out):
    (disk,) = put(fed, "/f")
    rot(disk)
    expected = disk.read_bytes()
    assert "/f" in fails(fed, "scrub")
    assert "/f" in fails(fed, "fsck", "--repair")
    assert "/f" in fails(fed, "sync")
    assert errno_of((mnt.path / "f").read_bytes) == errno.EIO
    assert (disk.read_bytes(), objects(fed, "/f")[0]["damaged"]) == (expected, True)
    if way_out == "put back":
        disk.write_bytes(expected := DATA)
    elif way_out == "accept":
        fed.ctl("scrub", "--accept", "/f")
    else:
        (mnt.path / "f").write_bytes(expected := b"anew")
    fed.ctl("scrub")
    assert (mnt.path / "f").read_bytes() == expected
    fed.ctl("fsck")


def test_a_damaged_chunk_is_made_again(fed):
    fed.ctl("config", "check_every=0")
    table = tables.csv(tables.readings(500))
    fed.ctl("policy", "set", "/", "layout=records")
    put(fed, "/r.csv", table)
    rot(rotten := objects(fed, "/", "chunk")[0]["disk"])
    assert fed.json("scrub")["repaired"] == 1
    fed.ctl("sync")
    assert rotten not in [each["disk"] for each in objects(fed, "/", "chunk")] != []
    assert fed.ctl("query", "/+.csv", text=False).stdout == table


def test_fsck_names_what_is_missing_and_quarantines_what_it_does_not_know(fed):
    fed.ctl("config", "check_every=0")
    fed.ctl("policy", "set", "/", "replicas=2")
    kept, lost = put(fed, "/f")
    (own := fed.site_root("a") / "theirs").write_text("not in the objects' directory")
    assert fed.json("fsck")["failures"] == []
    lost.unlink()
    assert "/f" in fails(fed, "fsck")
    strays = {".hidden": b"one", "new\nline": b"two", f"{kept.name}.bak": b"three"}
    for name, data in strays.items():
        kept.with_name(name).write_bytes(data)
    assert f"{kept.name}.bak" in fails(fed, "fsck")
    assert quarantined(fed) == []
    assert fed.json("fsck", "--repair")["quarantined"] == len(strays)
    assert {path.name: path.read_bytes() for path in quarantined(fed)} == strays
    fed.ctl("fsck")
    assert [each["disk"].read_bytes() for each in objects(fed, "/f")] == [DATA] * 2
    assert own.exists()


def test_fsck_does_not_call_a_site_clean_that_it_could_not_see(fed):
    fed.ctl("policy", "set", "/", "sites=a")
    (disk,) = put(fed, "/f")
    fed.site_root("a").rename(fed.dir / "away")
    assert "marker" in fails(fed, "fsck", "--repair")
    (fed.dir / "away").rename(fed.site_root("a"))
    wait_until(lambda: fed.ctl("fsck", check=False).returncode == 0, what="a clean fsck")
    assert disk.read_bytes() == fed.ctl("get", "/f", "-", text=False).stdout == DATA


def test_fsck_in_use_finds_nothing_and_takes_nothing(fed):
    fed.ctl("policy", "set", "/", "replicas=2")
    directories = [
        make_directory(fed.mount(way, rig.DATA_PATHS[way]), way) for way in ("passthrough", "agent")
    ]
    stop = Event()

    def churn(directory):
        while True:
            files = fill(directory, 20)
            if stop.is_set():
                return files
            (directory / "f0003").unlink()

    with ThreadPoolExecutor() as pool:
        workers = [pool.submit(churn, directory) for directory in directories]
        try:
            for site in "abca":
                fed.ctl("fsck", "--repair")
                fed.ctl("scrub")
                fed.ctl("migrate", "/", "--to", site, check=False)
        finally:
            stop.set()
    assert [read_all(directory) for directory in directories] == [worker.result() for worker in workers]
    assert quarantined(fed) == []


def test_what_a_crashed_mount_may_yet_commit_is_not_collected(fed):
    fed.ctl("config", "collect_after=0")
    mount = fed.mount(options=UNHURRIED)
    files = fill(make_directory(mount), 5)
    crash(mount)
    assert fed.json("fsck", "--repair")["leftovers"] == len(files)
    assert read_all(fed.mount().path / "d") == files
    assert quarantined(fed) == []


def test_leftovers_are_collected_and_come_back_if_they_are_wanted(fed, mnt):
    (disk,) = put(fed, "/f")
    leftover = disk.with_name(disk.name.split("-")[0] + "-0000beef")
    leftover.write_bytes(b"left by a crash")
    assert fed.json("fsck")["leftovers"] == 1
    fed.ctl("config", "collect_after=0")
    wait_until(lambda: on_disk(fed) == {disk}, 30, "the leftover to be collected")
    (kept,) = quarantined(fed)
    assert kept.read_bytes() == b"left by a crash"
    disk.rename(kept.with_name(f"{disk.parent.name}.{disk.name}"))
    assert (mnt.path / "f").read_bytes() == DATA


@pytest.mark.sqlite
def test_fsck_mends_a_catalog_that_disagrees_with_itself(fed):
    for name in ("/d/miscounted", "/d/nameless", "/e/gone"):
        put(fed, name, name.encode())
    fed.ctl("policy", "set", "/d", "quota=1M")
    fed.down()
    with contextlib.closing(sqlite3.connect(fed.path / "catalog.db")) as catalog, catalog:
        named = "(SELECT ino FROM entry WHERE name = CAST(? AS BLOB))"
        catalog.execute(f"UPDATE inode SET nlink = 7 WHERE ino = {named}", ["miscounted"])
        catalog.execute(f"DELETE FROM entry WHERE ino = {named}", ["nameless"])
        catalog.execute("INSERT INTO entry VALUES(1, CAST('ghost' AS BLOB), 99999999)")
    complaint = fails(fed.up(), "fsck")
    assert all(words in complaint for words in ("/d/miscounted", "lost its name", "nowhere", "quota"))
    fed.ctl("fsck", "--repair")
    fed.ctl("fsck")
    top = fed.mount().path
    assert os.stat(top / "d/miscounted").st_nlink == 1
    assert list(read_all(top / "lost+found").values()) == [b"/d/nameless"]
