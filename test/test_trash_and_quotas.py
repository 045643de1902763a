"""The trash, and directory quotas."""

import errno
import os
import random
import shutil

import pytest

import rig
from rig import errno_of, opened, wait_until
from steps import KIB, fails, fill, make_directory, query_catalog, snapshot
from tables import on_disk


def trashed(fed, *args):
    return [(each["path"], each["bytes"]) for each in fed.json("trash", *args)["files"]]


def test_a_removed_tree_comes_back_from_the_trash(fed, access):
    mount = fed.mount(options=access)
    top, other = make_directory(mount), make_directory(mount, "other")
    fed.ctl("policy", "set", "/d", "trash=7d")
    (top / "private").mkdir(0o700)
    fill(top / "private", 5)
    (top / "private/link").symlink_to("f0001")
    (other / "f").write_text("not kept")
    before, inode = snapshot(top / "private"), (top / "private/f0002").stat().st_ino
    shutil.rmtree(top / "private")
    (other / "f").unlink()
    assert os.listdir(top) == []
    assert len(trashed(fed)) == 6
    fed.down()
    assert fed.up().json("trash", "restore", "/d")["objects"] == 6
    after = snapshot(top / "private")
    assert after.pop(top.relative_to(top))[:3] == before.pop(top.relative_to(top))[:3]
    assert (after, (top / "private/f0002").stat().st_ino, trashed(fed)) == (before, inode, [])


@pytest.mark.parametrize("gone", ["removed", "renamed"])
def test_a_directory_comes_back_with_its_policy_and_attributes(fed, mnt, gone):
    (inner := (top := make_directory(mnt)) / "inner").mkdir(0o750)
    fed.ctl("policy", "set", "/d", "trash=7d", "replicas=2", "quota=10Ki")
    fed.ctl("policy", "set", "/d/inner", "layout=records", "sites=a,b")
    os.setxattr(inner, "user.origin", b"\0field")
    (inner / "r.csv").write_text(table := "lat,lon\n1,2\n")
    before = fed.ctl("policy", "get", inner).stdout, fed.json("quota"), inner.stat().st_mode
    (inner / "r.csv").unlink()
    if gone == "removed":
        shutil.rmtree(top)
    else:
        top.rename(mnt.path / "e")
    fed.ctl("trash", "restore", "/d")
    assert (fed.ctl("policy", "get", inner).stdout, fed.json("quota", top), inner.stat().st_mode) == before
    assert os.getxattr(inner, "user.origin") == b"\0field"
    assert (inner / "+.csv").read_text() == table
    assert errno_of((top / "large").write_bytes, bytes(20 * KIB)) == errno.EDQUOT
    fed.ctl("fsck")
    assert query_catalog(fed, "SELECT dir FROM trash_xattr") == []


def test_each_version_that_was_renamed_over_is_kept_and_nothing_is_overwritten(fed, mnt):
    fed.ctl("policy", "set", "/", "trash=7d")
    for text in ("1", "22", "333"):
        (mnt.path / "next").write_text(text)
        (mnt.path / "next").rename(mnt.path / "f")
    os.link(mnt.path / "f", mnt.path / "g")
    (mnt.path / "g").unlink()
    assert trashed(fed) == [("/f", 2), ("/f", 1)]
    assert "/f" in fails(fed, "trash", "restore", "/f")
    (mnt.path / "f").rename(mnt.path / "g")
    fed.ctl("trash", "restore", "--id", fed.json("trash")["files"][1]["id"])
    assert ((mnt.path / "f").read_text(), trashed(fed)) == ("1", [("/f", 2)])
    assert "no such file" in fails(fed, "trash", "restore", "/g")


def test_the_trash_lets_go_when_its_time_is_up_or_it_is_emptied(fed, mnt):
    for name, keep in (("brief", "1s"), ("long", "7d"), ("longer", "9d")):
        directory = make_directory(mnt, name)
        fed.ctl("policy", "set", directory, f"trash={keep}")
        (directory / "f").write_text(name)
        (directory / "f").unlink()
    fed.ctl("trash", "empty", "/long")
    wait_until(lambda: len(on_disk(fed)) == 1, what="two files to go")
    assert ([path.read_text() for path in on_disk(fed)], trashed(fed)) == (["longer"], [("/longer/f", 6)])


def test_a_quota_stops_every_way_of_growing(fed, data_path):
    mount = fed.mount(options=rig.DATA_PATHS[data_path])
    top, outside = make_directory(mount), make_directory(mount, "outside")
    (top / "old").write_bytes(bytes(100 * KIB))
    (outside / "big").write_bytes(bytes(500 * KIB))
    fed.ctl("policy", "set", "/d", "quota=1Mi")
    (top / "sub").mkdir()
    with opened(top / "old", os.O_RDONLY), opened(top / "old") as old, opened(top / "sub/new") as new:
        for _ in range(9):
            os.write(new, bytes(100 * KIB))
        assert errno_of(os.write, new, bytes(100 * KIB)) == errno.EDQUOT
        assert errno_of(os.pwrite, old, b"x", 200 * KIB) == errno.EDQUOT
        assert errno_of(os.ftruncate, old, 200 * KIB) == errno.EDQUOT
        assert errno_of(rig.fallocate, old, 0, 0, 200 * KIB) == errno.EDQUOT
        os.pwrite(old, b"in place", 0)
    for move in (os.rename, os.link):
        assert errno_of(move, outside / "big", top / "big") == errno.EDQUOT
    assert errno_of(os.rename, outside, top / "tree") == errno.EDQUOT
    assert "quota of /d" in fails(fed, "put", outside / "big", "/d")
    assert fed.json("quota")["quotas"][0]["bytes"] == 1000 * KIB
    fed.ctl("policy", "set", "/d", "quota=1")
    (top / "sub/new").rename(top / "new")
    (top / "new").unlink()
    fed.ctl("policy", "set", "/d", "quota=1Mi")
    outside.rename(top / "tree")
    fed.ctl("fsck")


def test_clients_that_write_at_once_stay_within_a_quota_together(fed):
    mounts = [fed.mount(way, rig.DATA_PATHS[way]) for way in ("passthrough", "agent")]
    fed.ctl("policy", "set", "/", "quota=2Mi")

    def write_until_refused(path):
        with opened(path) as fd:
            while not (code := errno_of(os.write, fd, bytes(16 * KIB))):
                pass
        return code

    paths = [mount.path / f"{mount.path.name}{n}" for mount in mounts for n in range(2)]
    assert set(rig.in_processes(*(lambda path=path: write_until_refused(path) for path in paths))) == {
        errno.EDQUOT
    }
    assert 1800 * KIB < sum(path.stat().st_size for path in paths) <= 2048 * KIB


def test_a_quota_on_names_holds_in_a_directory_that_was_leased(fed, mnt):
    top = make_directory(mnt)
    fill(top, 3)
    fed.ctl("policy", "set", "/d", "quota_files=5")
    (top / "sub").mkdir()
    (top / "sub/link").symlink_to("x")
    for make in (os.mkdir, os.mkfifo, lambda path: path.touch()):
        assert errno_of(make, top / "sub/more") == errno.EDQUOT
    fed.ctl("policy", "unset", "/d", "quota_files")
    fill(top, 10)


@pytest.mark.root
def test_an_owner_cannot_lift_a_quota(fed, mnt):
    os.chown(top := make_directory(mnt), 1234, 1234)
    os.setxattr(top, "user.atlas.quota", b"1M")
    assert rig.as_user(1234, errno_of, os.setxattr, top, "user.atlas.quota", b"1T") == errno.EPERM
    assert rig.as_user(1234, errno_of, os.removexattr, top, "user.atlas.quota") == errno.EPERM


def test_nested_quotas_count_what_a_walk_finds(fed, mnt):
    rng, roots = random.Random(1), [mnt.path / name for name in ("p", "p/q", "r")]
    for root in roots:
        root.mkdir()
        fed.ctl("policy", "set", root, "quota=1G")

    def somewhere():
        return rng.choice([mnt.path, *roots]) / "/".join(rng.choices("xy", k=rng.randint(1, 2)))

    actions = [
        lambda: somewhere().write_bytes(bytes(rng.randrange(5000))),
        lambda: os.truncate(somewhere(), rng.randrange(5000)),
        lambda: somewhere().mkdir(),
        lambda: os.link(somewhere(), somewhere()),
        lambda: somewhere().rename(somewhere()),
        lambda: rig.renameat2(somewhere(), somewhere(), rig.RENAME_EXCHANGE),
        lambda: somewhere().unlink(),
        lambda: shutil.rmtree(somewhere()),
    ]
    for _ in range(8):
        for _ in range(60):
            errno_of(rng.choice(actions))
        walked = [
            (
                sum(path.stat().st_size for path in root.rglob("*") if path.is_file()),
                len(list(root.rglob("*"))),
            )
            for root in roots
        ]
        assert [(each["bytes"], each["files"]) for each in fed.json("quota")["quotas"]] == walked
