"""Small files in packs stay ordinary files, and packs are kept as any object is."""

import errno
import mmap
import os
import shutil
import struct

import pytest

import rig
from packs import kinds, laid_out, read_tree, stored_bytes, write_tree
from rig import errno_of, opened, wait_until
from steps import (
    MIB,
    UNHURRIED,
    contents_for,
    crash,
    fails,
    fill,
    frozen,
    incidents,
    lose_the_managers_disk,
    read_all,
    recover,
    small_sites,
    snapshot,
)
from tables import identity, objects, on_disk, rot


@pytest.fixture(scope="module")
def mounted():
    with rig.Federation() as fed:
        fed.up().mount("direct")
        fed.mount("distant", "access=agent")
        yield fed


@pytest.fixture(params=[0, 1], ids=["passthrough", "agent"])
def top(mounted, request):
    return laid_out(mounted, "layout=packed", mount=request.param)


def elsewhere(fed, top):
    """The same directory on the other mount."""
    return next(mount.path for mount in fed.mounts if mount.path != top.parent) / top.name


def packed(fed, *policy, count=40, size=2000):
    top = laid_out(fed, "layout=packed", *policy)
    files = fill(top, count, size)
    fed.ctl("sync", top)
    return top, files


def test_packing_changes_nothing_that_can_be_seen(mounted, top):
    files = fill(top, 60)
    write_tree(
        top,
        {"empty": b"", "zeros": bytes(70_000), "deep/er/odd \n\xe9": b"x", "big": contents_for(1, 3 * MIB)},
    )
    os.link(top / "f0001", top / "deep/linked")
    (top / "f0002").chmod(0o640)
    os.utime(top / "f0003", ns=(5, 7))
    os.setxattr(top / "f0004", "user.origin", b"field")
    before = snapshot(top), [identity(top / name) for name in files]
    mounted.ctl("sync", top)
    # On a slow machine some are packed unasked before the rest, so there may be two packs.
    assert set(kinds(mounted, top)) == {"pack"}
    for view in (top, elsewhere(mounted, top)):
        assert (snapshot(view), [identity(view / name) for name in files]) == before
        assert os.getxattr(view / "f0004", "user.origin") == b"field"
    (found,) = objects(mounted, top / "f0005")
    assert found["disk"].read_bytes()[found["pack_offset"] :][:2000] == files["f0005"]


def test_a_packed_file_is_read_like_any(mounted, top):
    files = fill(top, 3, 100_000)
    mounted.ctl("sync", top)
    with opened(top / "f0001", os.O_RDONLY) as fd:
        assert os.pread(fd, 4096, 99_990) == files["f0001"][99_990:]
        assert os.pread(fd, 10, 100_000) == b""
        assert (os.lseek(fd, 5, os.SEEK_DATA), os.lseek(fd, 5, os.SEEK_HOLE)) == (5, 100_000)
        os.fsync(fd)
        with mmap.mmap(fd, 0, prot=mmap.PROT_READ) as mapping:
            assert mapping[:] == files["f0001"]


def test_updates_go_out_of_place_and_open_readers_see_them(mounted, top):
    files = fill(top, 30)
    mounted.ctl("sync", top)
    (pack,) = objects(mounted, top)
    before = pack["disk"].read_bytes()
    with opened(top / "f0000", os.O_RDONLY) as reader:
        assert os.pread(reader, 9999, 0) == files["f0000"]
        with opened(top / "f0000") as writer:
            os.pwrite(writer, b"new", 1999)
        files["f0000"] = files["f0000"][:1999] + b"new"
        assert os.pread(reader, 9999, 0) == files["f0000"]
    (top / "f0001").write_bytes(files["f0001"][:7])
    os.truncate(top / "f0002", 5)
    with open(top / "f0003", "ab") as log:
        log.write(b"more")
    files |= {"f0001": files["f0001"][:7], "f0002": files["f0002"][:5], "f0003": files["f0003"] + b"more"}
    assert pack["disk"].read_bytes() == before
    assert read_all(top) == read_all(elsewhere(mounted, top)) == files
    mounted.ctl("sync", top)
    assert set(kinds(mounted, top)) == {"pack"}
    assert read_all(top) == read_all(elsewhere(mounted, top)) == files


def test_an_open_file_waits_and_a_large_or_sparse_one_stays_as_it_is(mounted):
    top = laid_out(mounted, "layout=packed")
    write_tree(
        top, {"under": contents_for(1, 16 * MIB - 1), "limit": contents_for(2, 16 * MIB), "open": b"1"}
    )
    with opened(top / "sparse") as fd:
        os.pwrite(fd, b"end", 8 * MIB)
    with opened(top / "open", os.O_RDONLY):
        mounted.ctl("sync", top)
        assert {name: kinds(mounted, top / name) for name in os.listdir(top)} == {
            "under": ["pack"],
            "limit": ["file"],
            "sparse": ["file"],
            "open": ["file"],
        }
    assert (elsewhere(mounted, top) / "under").read_bytes() == contents_for(1, 16 * MIB - 1)


def test_no_pack_is_over_64_mib(mounted, tmp_path):
    files = write_tree(tmp_path / "in", {f"f{n}": contents_for(n, 8 * MIB) for n in range(9)})
    top = laid_out(mounted, "layout=packed")
    mounted.ctl("put", tmp_path / "in", top)
    assert [each["bytes"] // MIB for each in objects(mounted, top, "pack")] == [56, 16]
    assert read_tree(top / "in") == files
    shutil.rmtree(top)


def test_files_are_packed_and_packs_compacted_unasked(fed, mnt):
    top = laid_out(fed, "layout=packed")
    files = fill(top, 40)
    wait_until(lambda: [path.suffix for path in on_disk(fed)] == [".pack"], 30, "one pack and nothing else")
    for name in list(files)[10:]:
        (top / name).unlink()
        del files[name]
    wait_until(lambda: [path.stat().st_size < 30_000 for path in on_disk(fed) if path.exists()] == [True], 30)
    assert read_all(top) == files


def test_a_pack_is_compacted_when_under_half_is_live_and_readers_go_on(mounted, top):
    files = fill(top, 40, 30_000)
    mounted.ctl("sync", top)
    (first,) = objects(mounted, top)
    with (
        opened(elsewhere(mounted, top) / "f0039", os.O_RDONLY) as kept,
        opened(top / "f0000", os.O_RDONLY) as gone,
    ):
        for name in list(files)[:19]:
            (top / name).unlink()
        mounted.ctl("sync", top)
        assert objects(mounted, top)[0]["path"] == first["path"]
        for name in list(files)[19:23]:
            (top / name).unlink()
        mounted.ctl("sync", top)
        (second,) = objects(mounted, top)
        assert (second["site"], second["bytes"] // 30_000) == (first["site"], 18)
        assert (os.read(kept, MIB), os.read(gone, MIB)) == (files["f0039"], files["f0000"])
    wait_until(lambda: not first["disk"].exists(), what="the old pack to go")
    assert read_all(top) == dict(list(files.items())[23:])
    shutil.rmtree(top)
    wait_until(lambda: not second["disk"].exists(), what="the empty pack to go")


def test_small_packs_are_merged(mounted):
    top = laid_out(mounted, "layout=packed")
    for n in range(5):
        (top / f"f{n}").write_bytes(contents_for("same"))
        mounted.ctl("migrate", top, "--to", "b")
    mounted.ctl("sync", top)
    assert kinds(mounted, top) == ["pack"]
    assert stored_bytes(mounted, top) < 3000


@pytest.mark.root
def test_compaction_on_a_full_disk_loses_nothing():
    with small_sites(a=16) as fed:
        fed.mount()
        top, files = packed(fed, size=100_000)
        errno_of((filler := fed.site_root("a") / "filler").write_bytes, bytes(16 * MIB))
        for name in list(files)[15:]:
            (top / name).unlink()
            del files[name]
        assert "could not be compacted" in fed.ctl("sync").stderr
        assert errno_of(os.open, top / "f0000", os.O_RDWR) == errno.ENOSPC
        assert read_all(fed.mount("other").path / top.name) == files
        filler.unlink()
        wait_until(lambda: fed.ctl("sync").returncode == 0 and stored_bytes(fed, top) < 2 * MIB, 20)
        assert (len(on_disk(fed)), read_all(top)) == (1, files)


def test_a_file_that_leaves_the_layout_becomes_an_ordinary_one(mounted):
    top, files = packed(mounted)
    plain = laid_out(mounted, "layout=plain")
    (top / "f0000").rename(plain / "moved")
    os.link(top / "f0001", plain / "linked")
    for _ in range(2):
        mounted.ctl("sync")
        assert [each["disk"].read_bytes() for each in objects(mounted, plain)] == [
            files["f0001"],
            files["f0000"],
        ]
    mounted.ctl("policy", "unset", top, "layout")
    mounted.ctl("sync", top)
    assert kinds(mounted, top) == ["file"] * 39


def test_jobs_and_views_read_packed_files(mounted):
    top, records = laid_out(mounted, "layout=packed"), laid_out(mounted, "layout=records")
    write_tree(top, {f"{n}.csv": b"lat,lon\n%d,1\n50,%d\n" % (n, n) for n in range(9)})
    mounted.ctl("sync", top)
    assert mounted.ctl("job", "run", "--app", "wc", top).stdout.split() == ["27", "27", "153"]
    (top / "7.csv").rename(records / "7.csv")
    assert (records / "+bbox=0,0,9,9.csv").read_bytes() == b"lat,lon\n7,1\n"
    mounted.ctl("sync", records)
    assert set(kinds(mounted, records)) == {"chunk", "file"}
    assert (records / "+bbox=0,40,9,60.csv").read_bytes() == b"lat,lon\n50,7\n"


def test_migrating_part_of_a_pack_moves_only_that(mounted):
    top = laid_out(mounted, "layout=packed")
    files = write_tree(top, {f"{part}/{n}": contents_for((part, n)) for part in "xy" for n in range(9)})
    mounted.ctl("migrate", top, "--to", "a")
    mounted.ctl("migrate", top / "y", "--to", "c")
    mounted.ctl("sync", top)
    assert [mounted.json("where", top / part)["sites"] for part in "xy"] == [["a"], ["c"]]
    assert stored_bytes(mounted, top) < 19 * 2100
    assert read_tree(top) == read_tree(elsewhere(mounted, top)) == files


def test_packs_are_replicated_repaired_and_drained(fed, mnt):
    top, files = packed(fed, "replicas=2")
    first, second = objects(fed, top)
    rot(first["disk"], 5000)
    assert fed.json("scrub")["repaired"] == 1
    fed.ctl("site", "drain", second["site"])
    assert [each["disk"].read_bytes()[:8] for each in objects(fed, top)] == [b"ATLASPAK"] * 2
    fed.ctl("fsck")
    fed.kill(f"site-{objects(fed, top)[0]['site']}")
    assert read_all(fed.mount("distant", "access=agent").path / top.name) == files


def test_a_pack_has_the_replicas_that_any_of_its_files_needs(mounted):
    top, _ = packed(mounted)
    safer = laid_out(mounted, "layout=packed", "replicas=3")
    (top / "f0007").rename(safer / "f")
    mounted.ctl("sync", safer)
    assert mounted.json("where", safer / "f")["sites"] == ["a", "b", "c"]
    for name in os.listdir(top):
        (top / name).unlink()
    mounted.ctl("sync", top)
    assert [each["bytes"] < 3000 for each in objects(mounted, safer)] == [True] * 3


def test_damage_to_the_last_copy_costs_only_the_file_that_it_hit(fed, mnt):
    top, files = packed(fed)
    (hit,) = objects(fed, top / "f0003")
    rot(hit["disk"], hit["pack_offset"] + 9)
    said = fails(fed, "scrub")
    assert ("f0003: its bytes" in said, "f0004" in said) == (True, False)
    assert errno_of((top / "f0003").read_bytes) == errno.EIO
    assert all((top / name).read_bytes() == data for name, data in files.items() if name != "f0003")
    fed.ctl("scrub", "--accept", top / "f0003")
    assert (top / "f0003").read_bytes()[10:] == files["f0003"][10:]
    assert fed.json("scrub")["damaged"] == 0


def test_compaction_does_not_pass_rot_on(fed, mnt):
    top, files = packed(fed, "replicas=2")
    for n, replica in enumerate(objects(fed, top / "f0000")):
        rot(replica["disk"], objects(fed, top / f"f000{n}")[0]["pack_offset"])
    for name in list(files)[5:]:
        (top / name).unlink()
        del files[name]
    wait_until(lambda: fed.ctl("sync", check=False) and stored_bytes(fed, top / "f0000") < 30_000, 20)
    assert read_all(fed.mount("other").path / top.name) == files
    assert any("checksum" in text for text in incidents(fed))


def test_a_site_that_is_down_holds_up_only_its_own_files(fed, mnt):
    top = laid_out(fed, "layout=packed", "sites=a")
    (top / "away").write_bytes(b"away")
    fed.ctl("policy", "set", top, "sites=b")
    (top / "here").write_bytes(b"here")
    fed.kill("site-a")
    assert "away" in fails(fed, "sync", top)
    fed.up()
    fed.ctl("sync", top)
    assert (set(kinds(fed, top)), read_all(top)) == ({"pack"}, {"away": b"away", "here": b"here"})


def test_a_journal_is_replayed_onto_a_file_that_was_packed_meanwhile(fed):
    mount = fed.mount(options=f"access=agent,{UNHURRIED}")
    fed.ctl("policy", "set", "/", "layout=packed")
    (top := mount.path / "d").mkdir()
    (top / "f").write_bytes(b"first")
    with opened(top, os.O_RDONLY) as fd:
        os.fsync(fd)
    (top / "f").write_bytes(b"second")
    crash(mount)
    wait_until(lambda: fed.ctl("sync").returncode == 0 and kinds(fed, "/d") == ["pack"], 30)
    assert read_all(fed.mount(options="access=agent").path / "d") == {"f": b"second"}


def test_neighbours_on_a_distant_site_come_together(mounted):
    top, files = packed(mounted)
    far = elsewhere(mounted, top)
    assert (far / "f0000").read_bytes() == files["f0000"]
    with frozen(mounted.pid(f"site-{objects(mounted, top)[0]['site']}")):
        assert read_all(far) == files


def test_packs_that_are_newer_than_the_backup_bring_back_their_files(fed, mnt, tmp_path):
    fed.ctl("config", "backup_every=100d")
    old, files = packed(fed)
    loose = laid_out(fed, "layout=plain")
    fill(loose, 5)
    fed.ctl("sync")
    fed.ctl("backup", "--to-sites")
    for name in list(files)[10:]:
        (old / name).unlink()
    (old / "f0001").write_bytes(b"written")
    (old / "next").write_bytes(b"renamed")
    (old / "next").rename(old / "f0002")
    fed.ctl("policy", "set", loose, "layout=packed")
    new = laid_out(fed, "layout=tiles", "replicas=2")
    write_tree(tmp_path / "in", {"3/1/2.png": b"tile", "notes": b"text"})
    fed.ctl("put", tmp_path / "in", new)
    fed.ctl("sync")
    expected = [
        (read_tree(top), (top / next(iter(read_tree(top)))).stat().st_mode) for top in (old, loose, new)
    ]
    lose_the_managers_disk(fed)
    found = recover(fed)
    assert found["unnamed"] == 0, found
    fed.mount()
    fed.ctl("sync")
    assert [
        (read_tree(top), (top / next(iter(read_tree(top)))).stat().st_mode) for top in (old, loose, new)
    ] == expected
    assert [(old / f"{name}+version=2").read_bytes() for name in ("f0001", "f0002")] == [
        files["f0001"],
        files["f0002"],
    ]
    assert kinds(fed, new) == ["pack", "pack"]
    fed.ctl("fsck")


def test_a_users_file_is_never_taken_for_a_pack(fed, mnt):
    fed.ctl("config", "backup_every=100d")
    fed.ctl("backup", "--to-sites")
    top, _ = packed(fed)
    copy = objects(fed, top)[0]["disk"].read_bytes()
    shutil.rmtree(top)
    (mnt.path / "copy.pack").write_bytes(copy)
    fed.ctl("sync")
    wait_until(lambda: len(on_disk(fed)) == 1)
    lose_the_managers_disk(fed)
    recover(fed)
    assert read_tree(fed.mount().path) == {"copy.pack": copy}


def test_packs_can_be_read_with_no_federation(mounted, tmp_path):
    top, files = packed(mounted)
    shutil.copy(objects(mounted, top)[0]["disk"], older := tmp_path / "z.pack")
    files |= write_tree(top, {"f0001": b"later", "sub/new": b"new"})
    mounted.ctl("sync", top)
    mounted.run(
        "atlasctl", "unpack", *(each["disk"] for each in objects(mounted, top)), older, tmp_path / "out"
    )
    assert read_tree(tmp_path / "out" / top.name) == files
    assert (tmp_path / "out" / top.name / "f0002").stat().st_mtime_ns == (top / "f0002").stat().st_mtime_ns

    whole = older.read_bytes()
    for contents, cause in [
        (whole[:8] + struct.pack("<I", 99) + whole[12:], "format 99"),
        (whole[:-1], "cut short"),
        (b"text", "not a pack"),
        (whole[:20] + b"rot" + whole[23:], "f0000: its bytes do not match"),
    ]:
        older.write_bytes(contents)
        result = mounted.run("atlasctl", "unpack", older, tmp_path / "again", check=False)
        assert (result.returncode, cause in result.stderr) == (1, True), result.stderr
    assert len(read_tree(tmp_path / "again")) == 39


def test_put_keeps_to_quotas_and_to_the_sites_policy(mounted, tmp_path):
    files = write_tree(tmp_path / "in", {f"f{n}": contents_for(n) for n in range(20)})
    top = laid_out(mounted, "layout=packed", "sites=c", "quota=30k")
    before = on_disk(mounted, "c")
    assert "quota" in fails(mounted, "put", tmp_path / "in", top)
    assert (read_tree(top), on_disk(mounted, "c") - before) == ({}, set())
    mounted.ctl("policy", "set", top, "quota=50k")
    (top / "in/f3").mkdir()
    assert "f3: Is a directory" in fails(mounted, "put", tmp_path / "in", top)
    del files["f3"]
    assert (read_tree(top / "in"), mounted.json("where", top)["sites"]) == (files, ["c"])
    assert mounted.json("quota", top)["quotas"][0]["bytes"] == 19 * 2000


def test_nothing_was_left_inconsistent(mounted):
    mounted.ctl("fsck")
    assert (mounted.json("scrub")["damaged"], incidents(mounted)) == (0, [])
