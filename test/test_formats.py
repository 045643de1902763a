"""Whatever a newer release stored is refused untouched, and so is what was never ours."""

import contextlib
import sqlite3
import struct

import pytest

import rig
import tables

NEWER = 99
PROMISED_S = 10


@pytest.fixture
def stopped(fed):
    """A federation that is down, with the file /kept on site a."""
    fed.ctl("policy", "set", "/", "sites=a")
    fed.ctl("put", "-", "/kept", input="reading")
    fed.down()
    return fed


@contextlib.contextmanager
def untouched(path, contents):
    """Gives a file these contents for the block, which must not alter them."""
    original = path.read_bytes()
    path.write_bytes(contents)
    yield
    assert path.read_bytes() == contents
    path.write_bytes(original)


def newer_key_file(path):
    assert b"format=1\n" in path.read_bytes()
    return untouched(path, path.read_bytes().replace(b"format=1\n", b"format=%d\n" % NEWER))


def refused(fed, command, *causes):
    result = fed.run(*command, check=False, timeout=PROMISED_S)
    assert result.returncode == 1
    for cause in causes:
        assert cause in result.stderr


def check_works(fed):
    fed.up()
    rig.wait_until(lambda: tables.sites(fed)["a"]["state"] == "up", what="site a")
    assert fed.ctl("get", "/kept", "-").stdout == "reading"


@pytest.mark.sqlite
def test_a_newer_catalog_is_refused(stopped):
    catalog, copy = stopped.path / "catalog.db", stopped.dir / "newer.db"
    with (
        contextlib.closing(sqlite3.connect(catalog)) as old,
        contextlib.closing(sqlite3.connect(copy)) as new,
    ):
        old.backup(new)
        new.execute(f"PRAGMA user_version = {NEWER}")
    with untouched(catalog, copy.read_bytes()):
        refused(stopped, ["atlasctl", "up", "fed"], "catalog.db", "newer")
        refused(stopped, ["atlas-mdm", "--create", "fed"], "catalog.db", "newer")
        assert rig.own_pids(stopped.dir) == []
    check_works(stopped)


@pytest.mark.sqlite
def test_a_lost_or_ruined_catalog_is_not_replaced_by_an_empty_one(stopped):
    catalog, held = stopped.path / "catalog.db", tables.on_disk(stopped)
    for contents in (b"", b"not a database" * 500):
        with untouched(catalog, contents):
            refused(stopped, ["atlasctl", "up", "fed"], "catalog.db")
    catalog.rename(stopped.dir / "away")
    refused(stopped, ["atlasctl", "up", "fed"], "catalog.db")
    assert not catalog.exists()
    assert tables.on_disk(stopped) == held
    (stopped.dir / "away").rename(catalog)
    check_works(stopped)


@pytest.mark.parametrize(
    "name", ["federation.conf", "keys/admin.conf", "keys/manager.conf", "keys/site-a.conf"]
)
def test_newer_settings_and_credentials_are_refused(stopped, name):
    with newer_key_file(stopped.path / name):
        refused(stopped, ["atlasctl", "up", "fed"], name, "newer")
        assert rig.own_pids(stopped.dir) == []
    check_works(stopped)


def test_a_site_with_a_newer_marker_is_left_alone(stopped):
    held = tables.on_disk(stopped, "a")
    with newer_key_file(stopped.site_root("a") / ".atlasfs-site"):
        assert "newer" in stopped.run("atlasctl", "up", "fed", check=False, timeout=PROMISED_S).stderr
        assert "newer" in tables.sites(stopped)["a"]["problem"]
        assert stopped.ctl("put", "-", "/new", input="reading", check=False).returncode == 1
        assert tables.on_disk(stopped, "a") == held
    check_works(stopped)


def test_a_newer_journal_is_refused(fed):
    mount = fed.mount()
    session = (mount.cache / "session").read_bytes()
    mount.unmount()
    # As a crash leaves it.
    (mount.cache / "session").write_bytes(session)
    segment = mount.cache / "journal" / f"{1:016x}"
    contents = b"ATLASJNL" + struct.pack("<I", NEWER) + b"records of another shape" * 10
    segment.write_bytes(contents)
    refused(fed, ["atlasfs", "fed", "mnt", "-o", f"cache={mount.cache}"], segment.name, "newer")
    assert segment.read_bytes() == contents
    with newer_key_file(mount.cache / "session"):
        refused(fed, ["atlasfs", "fed", "mnt", "-o", f"cache={mount.cache}"], "session", "newer")
    assert not mount.is_mounted()
