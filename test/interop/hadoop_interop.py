"""Hadoop's own contract tests and command line, against a gateway."""

import os
import random
import re

import pytest

import clients
import rig
import tables
from gateways import ALICE, Gateway, Place

MIB = 1 << 20


def run_java(main, *args, **options):
    environment = os.environ | {"HADOOP_USER_NAME": ALICE}
    return rig.run(*clients.java(main, *args), env=environment, timeout=300, **options)


@pytest.fixture(scope="module")
def gateway(federation):
    return Gateway(federation, "--writable", "--block-size", MIB)


@pytest.fixture
def dfs(gateway):
    """`hdfs dfs`, which is a script that starts this class."""
    return lambda *args, **options: run_java(clients.SHELL, "-fs", gateway.hdfs_url, *args, **options)


@pytest.mark.parametrize(
    "suite", ["Open", "Create", "Seek", "Rename", "Delete", "Mkdir", "Status", "Root", "Append"]
)
def test_contract(fed, mnt, suite):
    mnt.path.chmod(0o777)
    result = run_java("Contracts", Gateway(fed, "--writable").hdfs_url, suite, cwd=fed.dir)
    outcomes = dict(line.rsplit(" ", 1) for line in result.stdout.splitlines() if line.startswith("test"))
    print(f"{suite}: {len(outcomes)} tests")
    assert set(outcomes.values()) == {"passed"}, "none may be skipped either"


def test_the_shell_does_what_the_mount_then_shows(federation, dfs, tmp_path):
    place, data = Place(federation), random.Random(1).randbytes(3 * MIB + 1234)
    (tmp_path / "local").write_bytes(data)
    dfs("-mkdir", "-p", place / "a/b")
    dfs("-put", tmp_path / "local", place / "a/b/file")
    dfs("-appendToFile", "-", place / "a/b/file", input="more")
    dfs("-chmod", "604", place / "a/b/file")
    dfs("-mv", place / "a/b/file", place / "a")
    path, disk, data = place / "a/file", place.disk / "a/file", data + b"more"
    assert (disk.read_bytes(), disk.stat().st_mode, disk.owner()) == (data, 0o100604, ALICE)
    dfs("-get", path, tmp_path / "back")
    assert (tmp_path / "back").read_bytes() == dfs("-cat", path, text=False).stdout == data

    dfs("-setrep", "-w", "2", path)
    assert len(tables.objects(federation, path, "file")) == 2
    listed = [line.split() for line in dfs("-ls", place / "a").stdout.splitlines()[1:]]
    assert [(each[0], each[1], each[2], each[4], each[7]) for each in listed] == [
        ("drwxr-xr-x", "-", ALICE, "0", place / "a/b"),
        ("-rw----r--", "2", ALICE, str(len(data)), path),
    ]
    assert dfs("-du", "-s", place.path).stdout.split()[:2] == [str(len(data)), str(2 * len(data))]
    space = os.statvfs(place.disk)
    assert dfs("-df", "/").stdout.splitlines()[1].split()[1] == str(space.f_blocks * space.f_frsize)
    assert "Permission denied" in dfs("-mkdir", "/closed", check=False).stderr
    assert "File exists" in dfs("-put", tmp_path / "local", path, check=False).stderr
    dfs("-rm", "-r", place / "a")
    assert not os.listdir(place.disk)


def test_checksums_equal_those_of_real_hdfs(federation, gateway, dfs, tmp_path):
    place, rng = Place(federation), random.Random(2)
    files = [place.disk / str(size) for size in (0, 1000, MIB, 2 * MIB + 77)]
    for file in files:
        file.write_bytes(rng.randbytes(int(file.name)))

    def checksums(top, *options):
        lines = dfs(*options, "-checksum", *(f"{top}/{file.name}" for file in files)).stdout.splitlines()
        return [line.split()[1:] for line in lines]

    with clients.conversation(clients.java("Cluster", tmp_path), tmp_path) as ask:
        real = ask(None)
        rig.run(*clients.java(clients.SHELL, f"-Ddfs.blocksize={MIB}", "-put", *files, f"{real}/"))
        expected, composite = checksums(real), "-Ddfs.checksum.combine.mode=COMPOSITE_CRC"
        assert checksums(place.path) == expected and len(expected) == len(files)
        assert checksums(f"{gateway.url.replace('http', 'webhdfs')}{place.path}") == expected
        assert checksums(place.path, composite) == checksums(real, composite)


def test_a_storage_policy_makes_views(federation, gateway, dfs, tmp_path):
    place, rows = Place(federation), tables.readings(30_000)
    (tmp_path / "readings.csv").write_bytes(tables.csv(rows))

    def policies(*args):
        return run_java(
            "org.apache.hadoop.hdfs.tools.StoragePolicyAdmin", "-fs", gateway.hdfs_url, *args
        ).stdout

    assert "RECORDS" in policies("-listPolicies")
    policies("-setStoragePolicy", "-path", place.path, "-policy", "RECORDS")
    assert re.search(r"BlockStoragePolicy\{RECORDS", policies("-getStoragePolicy", "-path", place.path))
    dfs("-put", tmp_path / "readings.csv", place.path)
    late = tables.START + 86400
    view = place / f"readings.csv+bbox=-180_-60_180_90&timestamp>{late}"
    expected = sorted(row.line for row in rows if row.lat >= -60 and row.time > late)
    for url in (gateway.hdfs_url, gateway.url.replace("http", "webhdfs")):
        assert tables.rows_of(dfs("-cat", url + view, text=False).stdout) == expected


def test_a_block_is_read_from_this_gateway_if_its_own_is_down(federation):
    place, data = Place(federation, "sites=b"), random.Random(3).randbytes(MIB)
    path = place.put("file", data)
    with Gateway(federation, host="127.0.0.2") as beside:
        main = Gateway(federation, "--peer", "b={}:{}".format(*beside.hdfs))
        assert run_java(clients.SHELL, "-cat", main.hdfs_url + path, text=False).stdout == data
    assert run_java(clients.SHELL, "-cat", main.hdfs_url + path, text=False).stdout == data
