"""Files that outgrow their site, and emptying, removing and evening out sites."""

import errno
import os
import random
from collections import Counter

import pytest

import rig
from rig import errno_of, opened, wait_until
from steps import MIB, await_state, contents_for, fails, fill, make_directory, read_all, small_sites
from tables import await_no_strays, objects, on_disk, sites

LARGE = contents_for("large", 30 * MIB + 17)


def write_in_pieces(path, data, piece=300_000):
    with open(path, "wb", buffering=0) as file:
        for start in range(0, len(data), piece):
            assert file.write(data[start : start + piece]) == len(data[start : start + piece])


def joined(fed, path):
    """A file's bytes, put together from the sites' disks."""
    parts = {each["offset"]: each["disk"] for each in objects(fed, path, "file")}
    return b"".join(parts[offset].read_bytes() for offset in sorted(parts))


@pytest.fixture
def small():
    with small_sites(a=12, b=12, c=12) as fed:
        yield fed


@pytest.mark.root
def test_a_file_that_outgrows_its_site_continues_on_others(small, data_path):
    mount = small.mount(options=rig.DATA_PATHS[data_path])
    write_in_pieces(path := make_directory(mount) / "large", LARGE)
    assert small.json("where", path)["sites"] == list("abc")
    assert path.read_bytes() == joined(small, path) == LARGE
    small.ctl("sync")
    small.ctl("scrub")
    assert (small.mount("other", "access=agent").path / "d/large").read_bytes() == LARGE
    assert small.ctl("get", path, "-", text=False).stdout == LARGE
    path.unlink()
    wait_until(lambda: not on_disk(small), what="its parts to go")


@pytest.mark.root
def test_enospc_comes_only_when_the_federation_is_full(small, access):
    path = small.mount(options=access).path / "endless"
    assert errno_of(write_in_pieces, path, LARGE * 2) == errno.ENOSPC
    for site in small.sites:
        assert os.statvfs(small.site_root(site)).f_bavail * 4096 < 2 * MIB + MIB // 2
    path.unlink()
    write_in_pieces(path, LARGE)
    assert joined(small, path) == LARGE


@pytest.mark.root
def test_an_old_file_on_a_full_site_can_be_appended_to_and_filled_in(small, access):
    small.ctl("policy", "set", "/", "sites=a")
    top = small.mount(options=access).path
    (top / "log").write_bytes(LARGE[:MIB])
    with opened(top / "sparse") as fd:
        os.pwrite(fd, b"end", 4 * MIB)
    small.ctl("sync")
    assert errno_of((small.site_root("a") / "filler").write_bytes, LARGE) == errno.ENOSPC
    with open(top / "log", "ab") as log:
        assert errno_of(lambda: (log.write(LARGE[:MIB]), log.flush(), os.fsync(log))) == errno.ENOSPC
        errno_of(log.close)
    os.truncate(top / "log", MIB)
    small.ctl("policy", "unset", "/", "sites")
    with open(top / "log", "ab") as log:
        log.write(LARGE[MIB : 3 * MIB])
    with opened(top / "sparse") as fd:
        os.pwrite(fd, LARGE[: 2 * MIB], MIB)
    assert (top / "log").read_bytes() == LARGE[: 3 * MIB]
    assert (top / "sparse").read_bytes() == bytes(MIB) + LARGE[: 2 * MIB] + bytes(MIB) + b"end"
    small.ctl("scrub")


@pytest.mark.root
def test_allocation_spans_sites(small, access):
    with opened(path := small.mount(options=access).path / "f") as fd:
        os.posix_fallocate(fd, 0, 28 * MIB)
        assert os.fstat(fd).st_size == 28 * MIB
        os.pwrite(fd, LARGE[: 28 * MIB], 0)
    assert path.read_bytes() == LARGE[: 28 * MIB]


@pytest.mark.root
@pytest.mark.parametrize("seed", range(2))
def test_a_file_in_parts_behaves_like_a_local_one(seed, access, tmp_path):
    rng, size = random.Random(seed), 5 * MIB
    with small_sites(a=2, b=2, c=2, d=32) as fed:
        fed.ctl("policy", "set", "/", "sites=a,b,c")
        mounts = [fed.mount("one", access), fed.mount("two", "access=agent")]
        for top in (mounts[0].path, tmp_path):
            write_in_pieces(top / "f", LARGE[:size])
        assert len(objects(fed, "/f")) >= 3
        fed.ctl("policy", "unset", "/", "sites")
        for turn in range(40):
            offset, length = rng.randrange(size), rng.choice([1, 5000, 3 * MIB])
            action = rng.choice(["write", "write", "truncate", "punch", "append", "sync"])
            for top in (rng.choice(mounts).path, tmp_path):
                with opened(top / "f", os.O_RDWR | (os.O_APPEND if action == "append" else 0)) as fd:
                    if action in ("write", "append"):
                        assert os.pwrite(fd, LARGE[turn:][: min(length, MIB)], offset) == min(length, MIB)
                    elif action == "truncate":
                        os.ftruncate(fd, offset)
                    elif action == "punch":
                        rig.fallocate(fd, rig.PUNCH_HOLE | rig.KEEP_SIZE, offset, length)
                    else:
                        os.fsync(fd)
            expected = (tmp_path / "f").read_bytes()
            assert (rng.choice(mounts).path / "f").read_bytes() == expected, (turn, action)
            if turn % 8 == 0:
                fed.ctl("scrub")
        fed.ctl("migrate", "/f", "--to", "d")
        fed.ctl("get", "/f", tmp_path / "back")
        assert (tmp_path / "back").read_bytes() == joined(fed, "/f") == expected


def test_drain_empties_a_site_and_remove_forgets_it(fed, mnt):
    fed.ctl("policy", "set", "/", "sites=a,b", "trash=1d")
    trees = {name: fill(make_directory(mnt, name), 20) for name in ("single", "double")}
    fed.ctl("policy", "set", "/double", "replicas=2")
    fed.ctl("migrate", "/single", "--to", "a")
    fed.ctl("sync")
    (mnt.path / "single/f0001").unlink()
    assert "/single/f0002" in fails(fed, "site", "remove", "a")
    assert sites(fed)["a"]["state"] == "up"
    assert "replicas=2" in fails(fed, "site", "drain", "a")
    fed.ctl("policy", "unset", "/", "sites")
    fed.ctl("site", "drain", "a")
    assert on_disk(fed, "a") == set()
    trees["new"] = fill(make_directory(mnt, "new"), 10)
    assert fed.json("where", "/")["sites"] == ["b", "c"]
    agent = fed.pid("site-a")
    fed.ctl("site", "remove", "a")
    assert (list(sites(fed)), rig.is_running(agent)) == (["b", "c"], False)
    fed.ctl("trash", "restore", "/")
    assert {name: read_all(mnt.path / name) for name in trees} == trees
    fed.ctl("fsck")
    fed.down()
    fed.run("atlasctl", "up", fed.path)
    assert list(sites(fed)) == ["b", "c"]
    fed.up().ctl("migrate", "/new", "--to", "a")


def test_a_drain_does_not_succeed_while_a_file_is_open_and_then_ends_unaided(fed, mnt):
    fed.ctl("policy", "set", "/", "sites=a")
    with open(mnt.path / "log", "wb", buffering=0) as log:
        log.write(b"before")
        fed.ctl("policy", "unset", "/", "sites")
        assert "/log" in fails(fed, "site", "drain", "a", "--wait", "0")
        log.write(b"after")
    fed.kill("mdm")
    fed.up()
    wait_until(lambda: not on_disk(fed, "a"), 30, "the drain to end")
    assert (mnt.path / "log").read_bytes() == b"beforeafter"
    assert sites(fed)["a"]["state"] == "draining"
    fed.ctl("site", "resume", "a")
    fed.ctl("migrate", "/", "--to", "a")


def test_a_dead_site_is_drained_from_other_replicas_and_its_disk_replaced(fed):
    fed.ctl("policy", "set", "/", "replicas=2", "sites=a,b")
    fed.ctl("put", "-", "/f", input="reading")
    fed.ctl("sync")
    fed.ctl("policy", "unset", "/", "sites")
    fed.site_root("a").rename(fed.dir / "broken")
    await_state(fed, "a", "no-marker")
    fed.ctl("site", "drain", "a")
    fed.ctl("site", "remove", "a")
    assert fed.json("where", "/f")["sites"] == ["b", "c"]
    fed.site_root("a").mkdir()
    fed.up().ctl("migrate", "/", "--to", "a")
    await_no_strays(fed)


@pytest.mark.root
def test_rebalance_gives_each_site_its_share_and_then_rests():
    with small_sites(a=16, b=16, c=32) as fed:
        mount = fed.mount()
        fed.ctl("policy", "set", "/", "sites=a")
        files, pinned = (
            fill(make_directory(mount), 96, 100_000),
            fill(make_directory(mount, "pinned"), 4, 100_000),
        )
        fed.ctl("policy", "set", "/d", "sites=all")
        fed.ctl("rebalance")
        counts = Counter(each["site"] for each in objects(fed, "/"))
        assert [counts[site] for site in "abc"] == pytest.approx([25, 25, 50], abs=2)
        assert fed.json("where", "/pinned")["sites"] == ["a"]
        assert fed.json("rebalance")["objects"] == 0
        assert (read_all(mount.path / "d"), read_all(mount.path / "pinned")) == (files, pinned)
