"""Views through a mount, against a brute-force scan."""

import errno
import os
import random

import pytest

import rig
import tables
from tables import View, csv, readings, rows_of

NORTH = View(tables.bbox_term(-180, 0, 180, 90))
AMERICA = View(tables.cell_term("9"))
ONE, TWO = readings(600, seed=1), readings(600, seed=2)
UNREADABLE = b"id,time,lon,lat\n1,2020-01-01,10,20\n2,2020-01-02,11,21,surplus,values\n"
NOBODY = 65534


def read(directory, view=NORTH, prefix="", suffix=""):
    return rows_of((directory / (prefix + view.name.replace(".csv", f"{suffix}.csv"))).read_bytes())


def plan(fed, path):
    return fed.json("query", "--explain", path)


@pytest.mark.parametrize("seed", range(3))
def test_random_views_equal_a_scan_and_organising_changes_nothing(federation, data, seed):
    rng, rows = random.Random(seed), readings(6000, seed)
    views = [tables.random_view(rng, rows) for _ in range(15)]
    with open(data / "readings.csv", "wb") as file:
        file.write(csv(rows))
        file.flush()
        os.fsync(file.fileno())
        assert plan(federation, data / NORTH.name)["scans"] == 1
        scanned = [(data / view.name).read_bytes() for view in views]
        identities = [tables.identity(data / view.name) for view in views]
    federation.ctl("sync", data)
    assert plan(federation, data / NORTH.name)["scans"] == 0

    fresh = federation.mount(f"fresh{seed}")
    for view, before, identity in zip(views, scanned, identities, strict=True):
        assert rows_of(before) == view.scan(rows), view.name
        for directory in (data, fresh.path / data.name):
            assert (directory / view.name).read_bytes() == before, view.name
            assert tables.identity(directory / view.name) == identity, view.name
    fresh.unmount()


def test_a_view_has_an_exact_size_and_reads_at_any_offset(data):
    (data / "one.csv").write_bytes(csv(ONE))
    size = (data / "+.csv").stat().st_size
    assert size == len(csv(ONE))
    with rig.opened(data / "+.csv", os.O_RDONLY) as fd:
        for offset in (size - 7, 20_001, 0, size, size + 1):
            assert os.pread(fd, 5000, offset) == csv(ONE)[offset : offset + 5000]


def test_a_view_cannot_be_changed(data):
    (data / "one.csv").write_bytes(csv(ONE))
    view = data / NORTH.name
    refusals = {errno.EROFS, errno.EACCES, errno.EPERM}
    assert rig.errno_of(os.open, view, os.O_WRONLY) in refusals
    assert rig.errno_of(os.truncate, view, 0) in refusals
    assert rig.errno_of(os.unlink, view)
    assert read(data) == NORTH.scan(ONE)


@pytest.mark.parametrize("organised", [False, True])
def test_a_view_follows_every_change_to_its_files(federation, data, organised):
    def check(rows):
        if organised:
            federation.ctl("sync", data)
        assert read(data) == NORTH.scan(rows)

    (data / "one.csv").write_bytes(csv(ONE[:300]))
    check(ONE[:300])
    with open(data / "one.csv", "ab") as file:
        file.write(tables.lines(ONE[300:]))
    check(ONE)
    (data / "one.csv").write_bytes(csv(TWO))
    check(TWO)
    (data / "two.csv._COPYING_").write_bytes(csv(ONE))
    check(TWO)
    (data / "two.csv._COPYING_").rename(data / "two.csv")
    check(ONE + TWO)
    os.truncate(data / "two.csv", len(csv(ONE[:100])))
    check(ONE[:100] + TWO)
    (data / "two.csv").rename(data.with_suffix(".csv"))
    check(TWO)
    data.with_suffix(".csv").rename(data / "one.csv")
    check(ONE[:100])
    (data / "three.csv").write_bytes(csv(TWO))
    (data / "one.csv").unlink()
    check(TWO)


def test_a_rewrite_that_keeps_size_and_mtime_is_followed(federation, data):
    path, north, south = data / "one.csv", b"lat,lon\n010,5\n", b"lat,lon\n-10,5\n"
    path.write_bytes(north)
    federation.ctl("sync", data)
    assert (data / NORTH.name).read_bytes() == north
    before = path.stat()
    with open(path, "r+b") as file:
        file.write(south)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert (data / NORTH.name).read_bytes() == b"lat,lon\n"


def test_a_view_follows_its_policy(federation, data):
    (data / "trips.csv").write_bytes(b"lat,lon,y,x\n10,5,-10,5\n-20,5,20,5\n")
    federation.ctl("sync", data)
    assert (data / NORTH.name).read_bytes() == b"lat,lon,y,x\n10,5,-10,5\n"
    federation.ctl("policy", "set", data, "lat=y", "lon=x")
    assert (data / NORTH.name).read_bytes() == b"lat,lon,y,x\n-20,5,20,5\n"
    federation.ctl("sync", data)
    assert (data / NORTH.name).read_bytes() == b"lat,lon,y,x\n-20,5,20,5\n"
    os.setxattr(data, "user.atlas.layout", b"plain")
    assert rig.errno_of(os.stat, data / NORTH.name) == errno.ENOENT
    rig.wait_until(lambda: not tables.objects(federation, data, "chunk"), what="the chunks to be dropped")


def test_a_view_covers_one_file_or_all_below_a_directory(data):
    (data / "sub/deep").mkdir(parents=True)
    (data / "one.csv").write_bytes(csv(ONE))
    (data / "sub/deep/two.csv").write_bytes(csv(TWO))
    assert read(data) == NORTH.scan(ONE + TWO)
    assert read(data / "sub") == NORTH.scan(TWO)
    assert read(data, prefix="one.csv") == NORTH.scan(ONE)
    assert rows_of((data / "one.csv+geohash=9").read_bytes()) == AMERICA.scan(ONE)


def test_views_are_not_listed_and_real_files_win(federation, data):
    (data / "one.csv").write_bytes(csv(ONE))
    assert read(data) == NORTH.scan(ONE)
    assert os.listdir(data) == ["one.csv"]
    federation.ctl("put", "-", data / NORTH.name, input="a real file")
    assert (data / NORTH.name).read_text() == "a real file"
    (data / NORTH.name).unlink()
    assert read(data) == NORTH.scan(ONE)


def test_a_plus_in_an_ordinary_name_is_no_view(data):
    assert rig.errno_of(os.stat, data / "a+b.csv") == errno.ENOENT
    (data / "a+b.csv").write_bytes(csv(ONE))
    assert read(data) == read(data, prefix="a+b.csv") == NORTH.scan(ONE)


def test_files_that_are_not_tables_do_not_break_a_view(federation, data):
    (data / "one.csv").write_bytes(csv(ONE))
    (data / "README").write_text("Readings from our stations.\n\nAsk Ada, or Grace, about them.\n")
    (data / "_SUCCESS").touch()
    (data / "map.png").write_bytes(b"\x89PNG\r\n\x1a\n" + random.Random(0).randbytes(5000))
    (data / ".hidden.csv").write_bytes(csv(TWO))
    os.mkfifo(data / "pipe")
    assert read(data) == NORTH.scan(ONE)
    federation.ctl("sync", data)
    assert rows_of(federation.ctl("query", data / NORTH.name, text=False).stdout) == NORTH.scan(ONE)


def test_an_unreadable_table_fails_by_name_unless_left_out(federation, data):
    (data / "one.csv").write_bytes(csv(ONE))
    (data / "broken.csv").write_bytes(UNREADABLE)
    for command in (["query", data / NORTH.name], ["sync", data], ["query", data / NORTH.name]):
        result = federation.ctl(*command, check=False)
        assert (result.returncode, result.stdout) == (1, "")
        assert "broken.csv" in result.stderr
        assert rig.errno_of(os.stat, data / NORTH.name) == errno.EINVAL
        assert read(data, suffix="+partial") == NORTH.scan(ONE)
    federation.ctl("policy", "set", data, "ignore=brok*")
    federation.ctl("sync", data)
    assert read(data) == NORTH.scan(ONE)
    assert (data / "broken.csv").read_bytes() == UNREADABLE


def test_files_are_organised_without_being_asked(federation, data):
    (data / "one.csv").write_bytes(csv(ONE))
    chunks = rig.wait_until(lambda: tables.objects(federation, data, "chunk"), 30, "chunks")
    assert {chunk["geohash"][0] for chunk in chunks} == {tables.geohash(row, 1) for row in ONE}


def test_only_chunks_that_can_match_are_read(fed, mnt):
    data = mnt.path
    fed.ctl("config", "check_every=0")
    fed.ctl("policy", "set", "/", "layout=records")
    (data / "one.csv").write_bytes(csv(ONE))
    fed.ctl("sync")
    placed = tables.objects(fed, data)
    needed = [each for each in placed if (each["geohash"] or "").startswith("9")]
    steps = plan(fed, data / AMERICA.name)
    assert (steps["chunks"], steps["total_chunks"], steps["scans"]) == (len(needed), len(placed) - 1, 0)
    assert steps["bytes"] == sum(each["bytes"] for each in needed)
    assert plan(fed, data / "+time=1999.csv")["chunks"] == 0
    for each in placed:
        if each not in needed:
            each["disk"].unlink()
    assert read(data, AMERICA) == AMERICA.scan(ONE) != []
    assert rig.errno_of(os.stat, data / NORTH.name) == errno.EIO


DAMAGE = {
    "header": lambda path: tables.flip_byte(path, 30),
    "rows": lambda path: tables.flip_byte(path, path.stat().st_size - 9),
    "cut": lambda path: os.truncate(path, path.stat().st_size // 2),
    "gone": os.unlink,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_chunk_does_not_change_the_answer(federation, data, damage):
    (data / "one.csv").write_bytes(csv(ONE))
    federation.ctl("sync", data)
    (chunk,) = (each for each in tables.objects(federation, data, "chunk") if each["geohash"][0] == "9")
    DAMAGE[damage](chunk["disk"])
    assert read(data) == NORTH.scan(ONE)


@pytest.mark.root
@pytest.mark.parametrize("closed", ["sub", "sub/two.csv"])
def test_a_view_shows_nobody_rows_that_they_could_not_read(data, closed):
    (data / "sub").mkdir()
    (data / "one.csv").write_bytes(csv(ONE))
    (data / "sub/two.csv").write_bytes(csv(TWO))
    assert rig.as_user(NOBODY, read, data) == NORTH.scan(ONE + TWO)
    os.chown(data / closed, 0, 4321)
    (data / closed).chmod(0o750)
    assert read(data) == read(data, suffix="+partial") == NORTH.scan(ONE + TWO)
    assert rig.as_user(NOBODY, rig.errno_of, read, data) == errno.EACCES
    assert rig.as_user(NOBODY, read, data, NORTH, "", "+partial") == NORTH.scan(ONE)
    assert rig.as_user(NOBODY, read, data, groups=[4321]) == NORTH.scan(ONE + TWO)


def test_a_view_fails_or_is_partial_while_a_site_is_down(fed, mnt):
    for site, rows in (("a", ONE), ("b", TWO)):
        fed.ctl("policy", "set", "/", "layout=records", f"sites={site}")
        (mnt.path / f"{site}.csv").write_bytes(csv(rows))
        fed.ctl("sync")
    fed.kill("site-b")
    rig.wait_until(lambda: tables.sites(fed)["b"]["state"] == "silent", what="b to be missed")
    assert rig.errno_of(os.stat, mnt.path / NORTH.name) == errno.EIO
    assert "site b" in fed.ctl("query", f"/{NORTH.name}", check=False).stderr
    assert read(mnt.path, suffix="+partial") == read(mnt.path, prefix="a.csv") == NORTH.scan(ONE)
    fed.up()
    rig.wait_until(lambda: not rig.errno_of(os.stat, mnt.path / NORTH.name), what="the mount to hear of b")
    assert read(mnt.path) == read(mnt.path, suffix="+partial") == NORTH.scan(ONE + TWO)
