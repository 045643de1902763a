"""Replicas: making them, reading past a bad one, and rebuilding what is lost."""

import errno
import os
import shutil
import time

import pytest

import rig
import tables
from rig import errno_of, opened, wait_until
from steps import MIB, await_state, contents_for, fails, fill, incidents, make_directory, read_all
from tables import await_no_strays, flip_byte, objects

DATA = contents_for("survey", MIB + 17)


def copies(fed, path):
    """The bytes of a file's replicas, by site. No site may have two."""
    found = objects(fed, path, "file")
    assert len({each["site"] for each in found}) == len(found)
    return {each["site"]: each["disk"].read_bytes() for each in found}


def await_copies(fed, path, data, count):
    def are_there():
        try:
            return list(copies(fed, path).values()) == [data] * count
        except FileNotFoundError:
            return False

    wait_until(are_there, 30, f"{count} good copies of {path}")


@pytest.fixture
def twice(fed):
    """The replicas of /f, which holds DATA on a and b."""
    fed.ctl("policy", "set", "/", "replicas=2", "sites=a,b")
    fed.ctl("put", "-", "/f", input=DATA, text=False)
    fed.ctl("sync")
    fed.ctl("policy", "unset", "/", "sites")
    return {each["site"]: each["disk"] for each in objects(fed, "/f")}


def test_closed_files_get_their_replicas_unaided(fed, access):
    directory = make_directory(fed.mount(options=access))
    fed.ctl("policy", "set", "/d", "replicas=3")
    files = fill(directory, 30) | {"large": DATA, "empty": b""}
    for name in ("large", "empty"):
        (directory / name).write_bytes(files[name])
    wait_until(lambda: len(objects(fed, "/d")) == 3 * len(files), 30, "the replicas")
    for name in ("f0007", "large", "empty"):
        assert copies(fed, f"/d/{name}") == dict.fromkeys("abc", files[name])
    fed.ctl("policy", "set", "/d", "replicas=1")
    wait_until(lambda: len(objects(fed, "/d")) == len(files), 30, "the surplus to go")
    assert read_all(directory) == files
    await_no_strays(fed)


def test_a_file_or_tree_that_is_moved_under_a_policy_follows_it(fed, mnt):
    safe, loose = make_directory(mnt, "safe"), make_directory(mnt, "loose")
    fed.ctl("policy", "set", "/safe", "replicas=2")
    for name in ("moved", "linked", "inside"):
        (loose / name).write_bytes(DATA)
    fed.ctl("sync")
    (loose / "moved").rename(safe / "moved")
    os.link(loose / "linked", safe / "linked")
    for name in ("moved", "linked"):
        await_copies(fed, f"/safe/{name}", DATA, 2)
    assert len(copies(fed, "/loose/inside")) == 1
    loose.rename(safe / "loose")
    await_copies(fed, "/safe/loose/inside", DATA, 2)


def test_sync_names_the_file_that_cannot_have_its_replicas(fed):
    fed.ctl("policy", "set", "/", "replicas=3", "sites=a,b")
    fed.ctl("put", "-", "/survey", input=DATA, text=False)
    complaint = fails(fed, "sync")
    assert "/survey" in complaint
    assert "replicas=3" in complaint
    assert copies(fed, "/survey") == dict.fromkeys("ab", DATA)
    wait_until(lambda: fed.json("status")["lacking_replicas"] == 1, what="status to say so")


@pytest.mark.parametrize("harm", ["agent", "disk", "object", "truncated"])
def test_reads_fail_over_whichever_replica_goes(fed, twice, access, harm):
    fed.ctl("config", "repair_after=1h")
    fed.ctl("site", "set", "a", "link=1T", "storage=1T")
    mount = fed.mount(options=access)
    assert (mount.path / "f").stat().st_size == len(DATA)
    if harm == "agent":
        fed.kill("site-a")
    elif harm == "disk":
        fed.site_root("a").rename(fed.dir / "away")
    elif harm == "object":
        twice["a"].unlink()
    else:
        os.truncate(twice["a"], 1000)
    assert (mount.path / "f").read_bytes() == DATA
    with open(mount.path / "f", "ab") as file:
        file.write(b"more")
    assert (mount.path / "f").read_bytes() == DATA + b"more"


def test_a_reader_carries_on_when_its_site_dies_under_it(fed):
    data = contents_for("long", 40 * MIB)
    fed.ctl("policy", "set", "/", "replicas=2", "sites=a,b")
    fed.ctl("site", "set", "a", "link=1T", "storage=1T")
    fed.ctl("put", "-", "/f", input=data, text=False)
    fed.ctl("sync")
    with opened(fed.mount(options="access=agent").path / "f", os.O_RDONLY) as fd:
        assert os.pread(fd, 4096, 0) == data[:4096]
        fed.kill("site-a")
        assert os.pread(fd, MIB, 39 * MIB) == data[39 * MIB :]


def test_a_stale_replica_is_never_served_and_is_the_last_resort(fed, twice, access):
    fed.ctl("config", "repair_after=1h")
    writer, reader = fed.mount("writer", access), fed.mount("reader", "access=agent")
    assert (reader.path / "f").read_bytes() == DATA
    with opened(writer.path / "f") as fd:
        os.pwrite(fd, b"newer", 0)
        os.fsync(fd)
        (written,) = copies(fed, "/f")
        assert (reader.path / "f").read_bytes() == b"newer" + DATA[5:]
        fed.kill(f"site-{written}")
        shutil.rmtree(fed.site_root(written))
        fresh = fed.mount("fresh")
        assert errno_of((fresh.path / "f").read_bytes) == errno.EIO
    assert "/f" in fails(fed, "site", "remove", written)
    assert fed.json("site", "remove", written, "--force")["lost"] == 1
    assert errno_of((fresh.path / "f").read_bytes) == errno.EIO
    assert list(read_all(fresh.path / "lost+found").values()) == [DATA]


def test_a_write_is_followed_by_new_replicas_but_a_mere_open_by_no_copy(fed, twice, access):
    path = fed.mount(options=access).path / "f"
    with opened(path):
        assert len(copies(fed, "/f")) == 1
    fed.ctl("sync")
    assert {each["site"]: each["disk"] for each in objects(fed, "/f")} == twice
    for data, mode in ((DATA + b"tail", "ab"), (b"anew", "wb")):
        with open(path, mode) as file:
            file.write(data[-4:])
        await_copies(fed, "/f", data, 2)
    await_no_strays(fed)


def test_a_lost_site_is_made_up_for_and_its_return_leaves_no_surplus(fed, twice):
    fed.ctl("config", "repair_after=0")
    fed.kill("site-a")
    wait_until(lambda: "c" in copies(fed, "/f"), 30, "a replica on c")
    assert copies(fed, "/f")["c"] == DATA
    fed.up()
    await_copies(fed, "/f", DATA, 2)
    await_no_strays(fed)


def test_damage_is_found_and_mended_unaided(fed, twice):
    fed.ctl("put", "-", "/g", input=DATA[::-1], text=False)
    fed.ctl("sync")
    twice["a"].unlink()
    flip_byte(objects(fed, "/g")[0]["disk"], 5000)
    await_copies(fed, "/f", DATA, 2)
    await_copies(fed, "/g", DATA[::-1], 2)
    assert sorted(text[:2] for text in incidents(fed)) == ["/f", "/g"]


def test_unaided_repair_keeps_to_its_rate(fed):
    fed.ctl("config", "repair_rate=1Mi")
    fed.ctl("put", "-", "/f", input=DATA * 3, text=False)
    fed.ctl("sync")
    started = time.monotonic()
    fed.ctl("policy", "set", "/", "replicas=2")
    await_copies(fed, "/f", DATA * 3, 2)
    assert time.monotonic() - started > 2.5


def test_the_last_good_replica_is_not_the_one_that_is_trimmed(fed):
    for harmed in "ab":
        fed.ctl("policy", "set", "/", "replicas=2", "sites=a,b")
        fed.ctl("put", "-", "/f", input=DATA, text=False)
        fed.ctl("sync")
        (disk,) = (each["disk"] for each in objects(fed, "/f") if each["site"] == harmed)
        tables.rot(disk)
        fed.ctl("policy", "set", "/", "replicas=1")
        fed.ctl("sync")
        assert list(copies(fed, "/f").values()) == [DATA]


def test_migration_keeps_the_count_and_takes_from_a_good_replica(fed, twice):
    fed.ctl("site", "set", "a", "link=1T")
    tables.rot(twice["a"])
    fed.ctl("migrate", "/f", "--to", "c")
    assert copies(fed, "/f") == dict.fromkeys("bc", DATA)


def test_views_outlive_a_site(fed):
    rows = tables.readings(500)
    fed.ctl("policy", "set", "/", "replicas=2", "sites=a,b", "layout=records")
    fed.ctl("put", "-", "/r.csv", input=tables.csv(rows), text=False)
    fed.ctl("sync")
    chunks = objects(fed, "/", "chunk")
    assert sum(each["site"] == "a" for each in chunks) == len(chunks) / 2 > 0
    for site in "ab":
        fed.site_root(site).rename(fed.dir / "away")
        assert fed.ctl("query", "/+.csv", text=False).stdout == tables.csv(rows)
        (fed.dir / "away").rename(fed.site_root(site))
        await_state(fed, site, "up")


def holders(fed, path="/d"):
    """For each file, the sites that have it."""
    found = {}
    for each in objects(fed, path, "file"):
        found.setdefault(each["file"], set()).add(each["site"])
    return list(found.values())


def await_holders(fed, sites, count=3):
    wait_until(lambda: holders(fed) == [set(sites)] * count, 60, f"the files to be on {sites}")


@pytest.mark.parametrize(
    ("away", "policy", "kept"),
    [("b", "all", "ab"), ("b", "a,c", "ac"), ("b", "b,c", "ab"), ("ba", "all", "ab")],
)
def test_a_stand_in_goes_when_the_site_that_it_stood_for_returns(away, policy, kept):
    with rig.Federation("abcd"[: 2 + len(away)]) as fed:
        fed.up().ctl("policy", "set", "/", "replicas=2", "sites=a,b")
        for name in "fgh":
            fed.ctl("put", "-", f"/d/{name}", input=name)
        fed.ctl("sync")
        # Room alone would take the files off a.
        for site, free in zip(fed.sites, ("1G", "2G", "4G", "3G"), strict=False):
            fed.ctl("site", "set", site, f"free={free}")
        fed.ctl("config", "repair_after=1s")
        for site, stand_in in zip(away, "cd", strict=False):
            fed.ctl("policy", "set", "/", f"sites={stand_in}")
            fed.kill(f"site-{site}")
            wait_until(lambda new=stand_in: all(new in each for each in holders(fed)), 60, "the stand-ins")
        fed.ctl("policy", "set", "/", f"sites={policy}")
        fed.kill("mdm")
        fed.up()
        await_holders(fed, kept)
