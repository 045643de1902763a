"""Backups of the catalog, and rebuilding a federation from one and from its sites."""

import errno
import os
import shutil
from pathlib import Path

import pytest

import rig
from rig import errno_of, wait_until
from steps import (
    MIB,
    contents_for,
    fails,
    fill,
    invite,
    lose_the_managers_disk,
    make_directory,
    read_all,
    recover,
    small_sites,
    snapshot,
    write_durably,
)
from tables import objects, on_disk


def files_of(top):
    return {path.relative_to(top): path.read_bytes() for path in top.rglob("*") if path.is_file()}


def test_a_backup_taken_in_use_restores_the_whole_federation(fed, mnt):
    top = make_directory(mnt)
    fill(top, 20)
    (top / "link").symlink_to("f0001")
    os.link(top / "f0002", top / "hard")
    os.setxattr(top / "f0003", "user.origin", b"field")
    fed.ctl("policy", "set", "/d", "replicas=2")
    laptop = invite(fed, "client", "laptop")
    before, inode = snapshot(top), (top / "f0004").stat().st_ino
    fed.ctl("backup", backup := fed.dir / "saved")
    assert backup.stat().st_mode & 0o777 == 0o600
    lose_the_managers_disk(fed)
    fed.ctl("restore", backup)
    top = fed.mount("laptop", source=laptop).path / "d"
    assert (snapshot(top), (top / "f0004").stat().st_ino) == (before, inode)
    assert os.getxattr(top / "f0003", "user.origin") == b"field"
    fed.ctl("sync")
    assert len(objects(fed, "/d")) == 40
    fed.ctl("scrub")
    fed.ctl("fsck")


@pytest.mark.parametrize("replicas", [1, 2])
def test_one_command_rebuilds_from_the_sites_with_all_that_happened_since(fed, access, replicas):
    fed.ctl("config", "backup_every=0")
    fed.ctl("policy", "set", "/", f"replicas={replicas}")
    top = make_directory(fed.mount(options=access))
    fill(top, 8)
    fed.ctl("sync")
    fed.ctl("backup", "--to-sites")

    (top / "f0000").unlink()
    (top / "f0001").write_text("rewritten")
    for name in ("f0002", "f0003"):
        with open(top / name, "r+b") as file:
            file.write(b"patched in place")
    (top / "next").write_text("renamed over")
    (top / "next").rename(top / "f0004")
    (top / "private/deep").mkdir(parents=True)
    (top / "private").chmod(0o700)
    (top / "private/deep/new").write_text("newer than the backup")
    os.utime(top / "private/deep/new", (1, 1))
    for site in "abc":
        fed.ctl("migrate", top / "f0003", "--to", site)
        fed.ctl("migrate", top / "f0005", "--to", site)
    fed.ctl("sync")
    inode = (top / "private/deep/new").stat().st_ino
    fed.ctl("config", "repair_rate=1")
    with open(top / "f0006", "ab") as file:
        file.write(b"appended at the last moment")
    expected = files_of(top)
    write_durably(top / "unsealed", b"synced a moment ago")

    lose_the_managers_disk(fed)
    assert (
        "recover"
        in fed.run("atlasctl", "up", fed.path, "--site", f"a={fed.site_root('a')}", check=False).stderr
    )
    assert recover(fed)["vanished"] == 2
    top = fed.mount("again", access).path / "d"
    found = files_of(top)
    unsealed = found.pop(Path("unsealed"), None) or next(iter(read_all(top.parent / "lost+found").values()))
    assert (found, unsealed) == (expected, b"synced a moment ago")
    info = (top / "private/deep/new").stat()
    assert (info.st_ino, info.st_mtime, (top / "private").stat().st_mode & 0o777) == (inode, 1, 0o700)
    fill(make_directory(fed.mounts[-1], "after"), 5)
    fed.ctl("sync")
    assert all(each["disk"].read_bytes() == expected[Path("f0006")] for each in objects(fed, top / "f0006"))
    assert fed.json("scrub")["damaged"] == 0
    fed.ctl("fsck")


def test_the_sites_get_backups_unaided_and_without_keys(fed):
    fed.ctl("config", "backup_every=1s")
    fed.ctl("put", "-", "/d/f", input="reading")
    fed.ctl("policy", "set", "/d", "trash=9d")
    stamp = fed.json("status")["backed_up"]
    for _ in range(2):
        fed.ctl("config", "repair_after=31s")
        stamp = wait_until(
            lambda old=stamp: (new := fed.json("status")["backed_up"]) != old and new, 60, "a backup"
        )
    backups = sorted(fed.dir.glob("sites/*/atlasfs-backups/catalog-*"), key=lambda path: path.name)
    assert {path.parts[-3] for path in backups} == set("abc")
    assert b"PRIVATE KEY" not in rig.run("zstd", "-dc", backups[-1], text=False).stdout
    old_credentials = invite(fed, "client", "laptop")
    lose_the_managers_disk(fed)
    backups[-1].with_name("catalog-99990101T000000Z.zst").write_bytes(backups[-1].read_bytes()[:-5])
    recover(fed, backups[-1].parts[-3])
    assert fed.json("policy", "get", "/d")["trash"] == "9d"
    assert fed.ctl("get", "/d/f", "-").stdout == "reading"
    assert fed.run("atlasctl", "-f", old_credentials, "status", check=False).returncode == 1


@pytest.mark.stepped
def test_the_next_backup_is_timed_from_one_that_an_admin_asked_for(fed):
    def backups():
        return set(fed.dir.glob("sites/*/atlasfs-backups/catalog-*"))

    # A manager that has made none since it started makes its first at once.
    fed.ctl("config", "backup_every=0")
    fed.kill("mdm")
    fed.up().ctl("backup", "--to-sites")
    asked_for = backups()
    fed.ctl("config", "backup_every=100d")
    fed.advance(600)
    assert backups() == asked_for


def test_what_was_removed_since_the_backup_comes_back_only_if_it_had_no_bytes(fed, mnt):
    fed.ctl("config", "backup_every=0")
    top = make_directory(mnt)
    (top / "full").write_text("bytes")
    (top / "empty").touch()
    fed.ctl("backup", "--to-sites")
    shutil.rmtree(top)
    fed.ctl("sync")
    wait_until(lambda: not on_disk(fed))
    lose_the_managers_disk(fed)
    assert recover(fed)["vanished"] == 1
    assert read_all(fed.mount().path / "d") == {"empty": b""}


def test_a_ruined_catalog_is_recovered_under_a_running_mount(fed, mnt):
    files = fill(make_directory(mnt), 5)
    fed.ctl("backup", "--to-sites")
    later = fill(make_directory(mnt, "later"), 5)
    fed.ctl("sync")
    fed.kill("mdm")
    for path in fed.path.glob("catalog.db*"):
        path.write_bytes(b"ruined")
    fed.ctl("recover")
    assert (read_all(mnt.path / "d"), read_all(mnt.path / "later")) == (files, later)
    (mnt.path / "d/more").write_text("more")
    fed.ctl("fsck")


def test_a_site_that_is_away_loses_nothing_and_is_compared_when_it_joins(fed):
    fed.ctl("config", "backup_every=0")
    fed.ctl("policy", "set", "/", "sites=a")
    for name in ("moved", "both"):
        fed.ctl("put", "-", f"/{name}", input="old")
    fed.ctl("policy", "set", "/", "replicas=2", "sites=a,c")
    fed.ctl("sync")
    fed.ctl("backup", backup := fed.dir / "saved")
    fed.ctl("policy", "set", "/", "replicas=1", "sites=b")
    fed.ctl("sync")
    fed.ctl("migrate", "/moved", "--to", "b")
    fed.ctl("put", "-", "/new", input="new")
    fed.ctl("sync")
    fed.site_root("b").rename(fed.dir / "away")
    assert "site b" in fed.ctl("restore", backup).stderr
    top = fed.mount().path
    assert errno_of((top / "moved").read_text) == errno.EIO
    (fed.dir / "away").rename(fed.site_root("b"))
    wait_until((top / "new").exists, 20, "site b to be compared")
    assert read_all(top) == {"moved": b"old", "both": b"old", "new": b"new"}


@pytest.mark.root
def test_a_file_in_parts_is_put_together_again():
    data = contents_for("large", 9 * MIB)
    with small_sites(a=4, b=4, c=4, d=4) as fed:
        fed.ctl("config", "backup_every=0")
        fed.ctl("backup", backup := fed.dir / "saved")
        # A full site has no room for the label that gives an object its name.
        for site in fed.sites:
            (fed.site_root(site) / "spare").write_bytes(bytes(MIB // 2))
        fed.ctl("put", "-", "/large", input=data, text=False)
        for site in fed.sites:
            (fed.site_root(site) / "spare").unlink()
        fed.ctl("sync")
        fed.ctl("restore", backup)
        assert fed.ctl("get", "/large", "-", text=False).stdout == data


def test_a_bad_backup_changes_nothing_and_a_good_one_lets_nobody_back_in(fed):
    laptop = invite(fed, "client", "laptop")
    fed.ctl("backup", backup := fed.dir / "saved")
    fed.ctl("revoke", "laptop")
    with rig.Federation("x") as other:
        other.up().ctl("backup", foreign := fed.dir / "foreign")
    whole, manager = backup.read_bytes(), fed.pid("mdm")
    flipped = whole[:500] + bytes([whole[500] ^ 1]) + whole[501:]
    for data, words in [
        (b"", "cut short"),
        (b"text", "not a backup"),
        (whole[:-9], "cut short"),
        (flipped, "damaged"),
    ]:
        (fed.dir / "bad").write_bytes(data)
        assert words in fails(fed, "restore", fed.dir / "bad")
    assert "another federation" in fails(fed, "restore", foreign)
    assert rig.is_running(manager)
    fed.ctl("restore", backup)
    assert "revoked" in fed.run("atlasctl", "-f", laptop, "status", check=False).stderr
