"""One file on several sites: `put --beta`, and the policy `spread`."""

import os
import shutil
from collections import Counter

import pytest

import rig
import tables
from jobs import last_job, set_speeds
from rig import opened, wait_until
from steps import MIB, contents_for, fails, fill, make_directory, snapshot
from tables import await_no_strays, identity, objects

DATA = contents_for("spread", 12 * MIB)


def shares(fed, path):
    sizes = Counter()
    for each in objects(fed, path, "file"):
        sizes[each["site"]] += each["bytes"]
    return dict(sizes)


@pytest.fixture
def source(fed):
    set_speeds(fed, a="link=10M", b="storage=20M", c="link=30M")
    (fed.dir / "source").write_bytes(DATA)
    return fed.dir / "source"


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--beta", 1], {"c": 12}),
        (["--beta", 2], {"b": 4.8, "c": 7.2}),
        (["--beta", 3], {"a": 2, "b": 4, "c": 6}),
        (["--shares", "a=3,b=1"], {"a": 9, "b": 3}),
    ],
    ids=["1", "2", "3", "by hand"],
)
def test_put_shares_a_file_by_what_each_site_can_do(fed, source, options, expected):
    fed.ctl("put", source, "/f", *options)
    assert shares(fed, "/f") == pytest.approx({site: size * MIB for site, size in expected.items()}, abs=5000)
    assert (last_job(fed)["kind"], last_job(fed)["state"]) == ("placement", "done")
    path = fed.mount().path / "f"
    assert (path.read_bytes(), path.stat().st_mtime_ns) == (DATA, source.stat().st_mtime_ns)
    fed.ctl("scrub")
    await_no_strays(fed)


def test_a_site_that_is_short_of_room_takes_less(fed, source):
    fed.ctl("site", "set", "c", "free=3Mi")
    fed.ctl("put", source, "/f", "--beta", 3)
    assert shares(fed, "/f") == pytest.approx({"a": 3 * MIB, "b": 6 * MIB, "c": 3 * MIB}, abs=5000)


def test_tiny_and_sparse_files_and_trees_are_shared_too(fed, source, mnt):
    (tree := fed.dir / "tree").mkdir()
    fill(tree, 120, 10_000)
    (tree / "empty").touch()
    fed.ctl("put", tree, "/tree", "--beta", 3)
    assert shares(fed, "/tree") == pytest.approx({"a": 200_000, "b": 400_000, "c": 600_000}, abs=20_000)
    assert snapshot(mnt.path / "tree") == snapshot(tree)
    os.truncate(source, 1 << 30)
    fed.ctl("put", source, "/sparse", "--beta", 3)
    assert sum(each["disk"].stat().st_blocks for each in objects(fed, "/sparse")) * 512 < 13 * MIB
    assert rig.run("cmp", source, mnt.path / "sparse").returncode == 0
    for data in (b"", b"x", b"xyz"):
        source.write_bytes(data)
        fed.ctl("put", source, "/tiny", "--beta", 3)
        assert (mnt.path / "tiny").read_bytes() == data


def test_files_written_through_a_mount_are_spread_unseen(fed, source, data_path):
    top = make_directory(fed.mount(options=rig.DATA_PATHS[data_path]))
    fed.ctl("policy", "set", top, "spread=3")
    (top / "small").write_bytes(DATA[:MIB])
    (top / "f").write_bytes(DATA)
    before = identity(top / "f")
    with opened(top / "f", os.O_RDONLY) as reader:
        wait_until(lambda: len(shares(fed, top / "f")) == 3, what="it to be spread unaided")
        assert os.pread(reader, len(DATA), 0) == DATA
    assert shares(fed, top / "f") == pytest.approx({"a": 2 * MIB, "b": 4 * MIB, "c": 6 * MIB}, abs=2)
    assert (identity(top / "f"), len(shares(fed, top / "small"))) == (before, 1)
    with open(top / "f", "r+b") as file:
        file.seek(MIB)
        file.write(DATA)
    assert (top / "f").read_bytes() == DATA[:MIB] + DATA
    shutil.copy(source, top / "f")
    fed.ctl("put", source, top / "g")
    assert len(shares(fed, top / "g")) == 3
    fed.ctl("sync")
    assert (len(shares(fed, top / "f")), (top / "f").read_bytes()) == (3, DATA)
    await_no_strays(fed)


def test_spreading_keeps_replicas_and_outlives_the_catalog(fed, source):
    fed.ctl("policy", "set", "/", "replicas=2")
    fed.ctl("put", source, "/f")
    fed.ctl("sync")
    fed.ctl("backup", backup := fed.dir / "backup")
    fed.ctl("policy", "set", "/", "spread=3")
    fed.ctl("sync")
    assert len(objects(fed, "/f")) == 6
    await_no_strays(fed)
    fed.ctl("restore", backup)
    fed.ctl("fsck")
    fed.kill("site-b")
    assert fed.ctl("get", "/f", "-", text=False).stdout == DATA


def test_a_spread_that_cannot_be_is_named(fed, source):
    assert "number of sites is only 3" in fails(fed, "policy", "set", "/", "spread=4")
    fed.ctl("policy", "set", "/", "spread=3", "sites=a,b")
    fed.ctl("put", source, "/f")
    assert "/f: spread it: beta is 3, but only 2 sites" in fails(fed, "sync")
    fed.ctl("policy", "unset", "/", "sites", "spread")
    tables.rot(objects(fed, "/f")[0]["disk"])
    fed.ctl("policy", "set", "/", "spread=2")
    assert "/f" in fails(fed, "sync")
    assert len(shares(fed, "/f")) == 1


def test_a_table_in_parts_has_views(fed, mnt):
    table = b"lat,lon\n" + b"".join(b"%d,%d\n" % (n % 90, n % 170) for n in range(30_000))
    expected = sorted(line for line in table.splitlines()[1:] if int(line.split(b",")[0]) <= 10)
    (fed.dir / "t.csv").write_bytes(table)
    fed.ctl("policy", "set", "/", "layout=records")
    fed.ctl("put", fed.dir / "t.csv", "/", "--beta", 3)
    assert sorted((mnt.path / "+bbox=-180,0,180,10.csv").read_bytes().splitlines()[1:]) == expected
    fed.ctl("sync")
    assert objects(fed, "/", "chunk")
    assert sorted((mnt.path / "+bbox=-180,0,180,10.5.csv").read_bytes().splitlines()[1:]) == expected
