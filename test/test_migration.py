"""Moving data between sites, while it is read and written and while things break."""

import contextlib
import ctypes
import mmap
import os
import random
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event

import pytest

import rig
import tables
from tables import await_no_strays, objects, on_disk, site_of

MIB = 1 << 20
DATA = random.Random(0).randbytes(3 * MIB + 17)


@pytest.fixture(scope="module")
def federation(data_path):
    with rig.Federation() as fed:
        fed.up().mount(options=rig.DATA_PATHS[data_path])
        fed.ctl("policy", "set", "/", "sites=a")
        yield fed


@pytest.fixture
def file(federation):
    """A file that holds DATA on site a, alone in its directory."""
    path = Path(tempfile.mkdtemp(dir=federation.mounts[0].path)) / "survey.bin"
    path.write_bytes(DATA)
    return path


def stored(fed, path):
    """The file on a site's disk that holds a file's bytes."""
    (found,) = objects(fed, path, "file")
    return found["disk"]


@contextlib.contextmanager
def mapped_and_closed(path, size):
    """A shared mapping with no descriptor left, which Python's own mmap cannot make."""
    prototype = ctypes.CFUNCTYPE(
        ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long
    )
    with rig.opened(path) as fd:
        address = prototype(("mmap", rig.libc))(
            None, size, mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED, fd, 0
        )
    assert address != ctypes.c_void_p(-1).value
    try:
        yield (ctypes.c_char * size).from_address(address)
    finally:
        rig.check_libc(rig.libc.munmap(ctypes.c_void_p(address), ctypes.c_size_t(size)))


def test_a_file_moves_back_and_forth_unchanged(federation, file):
    os.link(file, link := file.with_name("link"))
    before = tables.identity(file)
    for site in "bcab":
        old = stored(federation, file)
        report = federation.json("migrate", file.parent, "--to", site)
        assert (report["objects"], report["bytes"]) == (1, len(DATA))
        assert site_of(federation, link) == site
        assert stored(federation, file).read_bytes() == file.read_bytes() == DATA
        assert tables.identity(file) == tables.identity(link) == before
        rig.wait_until(lambda old=old: not old.exists(), what="the old replica to go")
    assert federation.json("migrate", file, "--to", "b")["objects"] == 0
    fresh = federation.mount("fresh")
    assert tables.identity(fresh.path / file.parent.name / file.name) == before
    fresh.unmount()


def test_holes_and_empty_files_move(federation, file):
    (empty := file.with_name("empty")).touch()
    with rig.opened(file) as fd:
        os.pwrite(fd, b"island", 1 << 33)
        os.ftruncate(fd, 1 << 34)
    federation.ctl("migrate", file.parent, "--to", "b")
    assert site_of(federation, file) == "b"
    assert stored(federation, file).stat().st_blocks * 512 < 8 * MIB
    assert (file.stat().st_size, empty.read_bytes()) == (1 << 34, b"")
    with rig.opened(file, os.O_RDONLY) as fd:
        assert os.pread(fd, len(DATA) + 5, 0) == DATA + bytes(5)
        assert os.pread(fd, 8, (1 << 33) - 1) == b"\0island\0"


def test_the_old_replica_stays_until_its_last_reader_closes(federation, file):
    old = stored(federation, file)
    (other := file.with_name("other")).write_bytes(b"not open")
    unheld = stored(federation, other)
    with open(file, "rb", buffering=0) as reader:
        start = reader.read(1000)
        federation.ctl("migrate", file.parent, "--to", "b")
        rig.wait_until(lambda: not unheld.exists(), what="the replica that nobody holds to go")
        assert site_of(federation, file) == "b"
        assert old.exists()
        assert start + reader.readall() == DATA
    rig.wait_until(lambda: not old.exists(), what="the old replica to go")


def test_an_open_reader_sees_what_is_written_after_the_move(federation, file):
    with rig.opened(file, os.O_RDONLY) as reader:
        assert os.pread(reader, 5, 0) == DATA[:5]
        federation.ctl("migrate", file, "--to", "b")
        with rig.opened(file) as writer:
            os.pwrite(writer, b"later", 0)
            os.pwrite(writer, b"tail", len(DATA))
        assert os.pread(reader, 5, 0) == b"later"
        assert os.pread(reader, 9, len(DATA)) == b"tail"
    expected = b"later" + DATA[5:] + b"tail"
    assert file.read_bytes() == expected
    rig.wait_until(lambda: objects(federation, file)[0]["site"] == "b", what="the file to settle on b")
    assert stored(federation, file).read_bytes() == expected


def race_an_appender(fed, file, sites):
    """Migrates to each site in turn under a loop of open, append and close. Returns the exit statuses."""
    stop, lines, statuses, wait = Event(), [], [], round(5 * rig.TIME_SCALE)

    def append():
        while not stop.is_set():
            lines.append(b"line %d\n" % len(lines))
            with open(file, "ab") as out:
                out.write(lines[-1])

    with ThreadPoolExecutor() as pool:
        appender = pool.submit(append)
        try:
            for site in sites:
                count = len(lines)
                rig.wait_until(lambda count=count: len(lines) > count + 2 or appender.done(), what="appends")
                statuses.append(
                    fed.ctl("migrate", file, "--to", site, "--wait", wait, check=False).returncode
                )
        finally:
            stop.set()
        appender.result()
    assert file.read_bytes() == stored(fed, file).read_bytes() == DATA + b"".join(lines)
    return statuses


def test_appends_that_race_migrations_are_kept(federation, file):
    statuses = race_an_appender(federation, file, "bcbc")
    assert 0 in statuses
    await_no_strays(federation)


def test_a_file_held_open_for_writing_is_named_and_the_rest_moves(federation, file):
    (other := file.with_name("other")).write_bytes(b"closed")
    with open(file, "ab", buffering=0) as writer:
        writer.write(b"before")
        result = federation.ctl("migrate", file.parent, "--to", "b", "--wait", "1", check=False)
        writer.write(b"after")
    assert result.returncode == 1
    assert "survey.bin" in result.stderr
    assert "writ" in result.stderr
    assert (site_of(federation, file), site_of(federation, other)) == ("a", "b")
    federation.ctl("migrate", file.parent, "--to", "b")
    assert file.read_bytes() == stored(federation, file).read_bytes() == DATA + b"beforeafter"


def test_stores_to_a_mapping_that_outlives_close_are_kept(federation, file):
    with mapped_and_closed(file, MIB) as memory:
        memory[:5] = b"first"
        federation.ctl("migrate", file, "--to", "b", "--wait", "0", check=False)
        memory[5:11] = b"second"
    federation.ctl("migrate", file, "--to", "c")
    assert site_of(federation, file) == "c"
    assert file.read_bytes() == stored(federation, file).read_bytes() == b"firstsecond" + DATA[11:]


def test_a_damaged_source_is_refused_by_its_checksum(fed):
    fed.ctl("policy", "set", "/", "sites=a")
    fed.ctl("put", "-", "/survey.bin", input=DATA, text=False)
    fed.ctl("sync")
    source = stored(fed, "/survey.bin")
    tables.flip_byte(source, MIB)
    result = fed.ctl("migrate", "/", "--to", "b", check=False)
    assert result.returncode == 1
    assert "survey.bin" in result.stderr
    assert "checksum" in result.stderr
    assert on_disk(fed) == {source} == {stored(fed, "/survey.bin")}


@pytest.mark.root
def test_a_file_too_large_for_the_target_stays_where_it_was():
    with rig.Federation("ab") as fed:
        rig.run("mount", "-t", "tmpfs", "-o", "size=2m", "site", fed.site_root("b"))
        fed.up().ctl("policy", "set", "/", "sites=a")
        fed.ctl("put", "-", "/survey.bin", input=DATA, text=False)
        result = fed.ctl("migrate", "/", "--to", "b", check=False)
        assert result.returncode == 1
        assert "survey.bin" in result.stderr
        assert "space" in result.stderr
        assert on_disk(fed, "b") == set()
        assert stored(fed, "/survey.bin").read_bytes() == DATA


@pytest.mark.parametrize("victim", ["site-b", "mdm"])
def test_a_crash_in_mid_copy_loses_nothing_and_leaves_nothing(fed, victim):
    fed.ctl("policy", "set", "/", "sites=a")
    fed.ctl("put", "-", "/survey.bin", input=DATA, text=False)
    fed.ctl("sync")
    rate = len(DATA) // round(15 * rig.TIME_SCALE)
    migration = fed.spawn("atlasctl", "-f", fed.path, "migrate", "/", "--to", "b", "--rate", rate)
    (partial,) = rig.wait_until(lambda: on_disk(fed, "b"), what="the copy to begin")
    fed.kill(victim)
    assert migration.wait(rig.COMMAND_TIMEOUT_S) == 1
    fed.up()
    assert site_of(fed, "/survey.bin") == "a"
    assert on_disk(fed, "b") == {partial}
    fed.ctl("migrate", "/", "--to", "b")
    assert fed.ctl("get", "/survey.bin", "-", text=False).stdout == DATA
    await_no_strays(fed)


@pytest.mark.parametrize("spoiled", [False, True])
def test_a_large_copy_keeps_to_its_rate_and_resumes_after_a_crash(fed, spoiled):
    def bytes_read(name):
        return int(Path(f"/proc/{fed.pid(name)}/io").read_text().split()[1])

    def partial():
        return [
            path
            for path in fed.site_root("b").glob("atlasfs-objects/partial/*")
            if path.stat().st_blocks * 512 > 20 * MIB
        ]

    data, rate = random.Random(1).randbytes(32 * MIB), 16 * MIB
    fed.ctl("policy", "set", "/", "sites=a")
    fed.ctl("put", "-", "/f", input=data, text=False)
    fed.ctl("sync")
    started = time.monotonic()
    migration = fed.spawn("atlasctl", "-f", fed.path, "migrate", "/f", "--to", "b", "--rate", rate)
    (kept,) = rig.wait_until(partial, 30, "most of the copy")
    assert time.monotonic() - started > 16 * MIB / rate
    fed.kill("site-b")
    assert migration.wait() == 1
    if spoiled:
        tables.flip_byte(kept, 0)
    before = bytes_read("site-a")
    fed.up().ctl("migrate", "/f", "--to", "b")
    assert (bytes_read("site-a") - before > 24 * MIB) == spoiled
    assert (site_of(fed, "/f"), fed.ctl("get", "/f", "-", text=False).stdout == data) == ("b", True)
    await_no_strays(fed)


def test_geohash_moves_just_the_chunks_that_overlap_the_cell(fed):
    rows = tables.readings(3000)
    fed.ctl("policy", "set", "/", "layout=records", "sites=a")
    fed.ctl("put", "-", "/readings.csv", input=tables.csv(rows), text=False)
    # No sync comes first: a file that has no chunks yet must not be passed over.
    for cell, site in (("9", "b"), ("u4p", "c")):
        fed.ctl("migrate", "/", "--geohash", cell, "--to", site)
    moved = {each["geohash"]: each["site"] for each in objects(fed, "/") if each["site"] != "a"}
    assert moved == {"9": "b", "u": "c"}
    await_no_strays(fed)
    assert fed.ctl("query", "/+.csv", text=False).stdout == tables.csv(rows)
    assert list(fed.json("query", "--explain", "/+geohash=9q.csv")["sites"]) == ["b"]
    fed.ctl("migrate", "/", "--to", "c")
    assert fed.json("where", "/")["sites"] == ["c"]
    assert fed.ctl("query", "/+.csv", text=False).stdout == tables.csv(rows)


def test_an_appender_cannot_starve_a_migration(federation, file):
    sites = "bc" * (2 if rig.NFS_EXPORTS else 10)
    assert race_an_appender(federation, file, sites) == [0] * len(sites)
